"""Playing a study's cells, and gathering their statistics for the store.

Start with `jobs`, which defines how a study is divided. `worker` plays the jobs, with `batch` on
the devices and `statistics` on the host, and `builder` collects them and plans what to play next.
`stopping` says when there are enough trials, and `dataset` makes the results. `output`,
`checkpoints` and `replay` reuse earlier work, and `hosts` shares the jobs among machines.
"""

"""Playing a study's cells, and gathering their statistics for the store.

Start with `jobs`, which defines how a study is divided, and `queue`, through which every job goes.
`worker` plays a job, with `batch` on the devices and `statistics` on the host, and `builder`
collects the statistics and plans what to play next. `stopping` says when there are enough trials,
and `dataset` makes the results. `output`, `checkpoints` and `replay` reuse earlier work.
The modules `dask_*` play the jobs on a Dask cluster, and `hosts` on a few fixed hosts.
"""

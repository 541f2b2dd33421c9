"""The studies and benchmarks. They run from a clone, and are not installed.

A study's folder holds its write-up, `README.md`, with any figure and the script that
`python -m experiments.NAME` runs. A study that is only a preset has no script. `docs/findings.md`
lists them all. `common` holds what several scripts use.
"""

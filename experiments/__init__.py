"""The scripts behind the figures in the manual. They run from a clone, and are not installed.

Each module or folder here is a command, run as `python -m experiments.NAME`. The exception is
`common`, which holds what several commands use.
"""

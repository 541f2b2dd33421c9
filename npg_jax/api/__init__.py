"""The functions that Python users call, from a config to results. They do all that `npg` does."""

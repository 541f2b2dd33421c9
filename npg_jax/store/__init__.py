"""The results folder and its formats: the step of the flow between statistics and figures.

`results` reads and writes `results.nc`, and `names` lists what that file can hold. `folder` guards
the output folder, using the safe writes and locks of `files`. `differences` explains why stored
results do not match a config. `without_dask` imports xarray quickly for the commands. Nothing here
imports JAX.
"""

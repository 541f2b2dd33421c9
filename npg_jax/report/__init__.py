"""Tables, figures and the HTML page: the last step of the flow, made from stored results alone.

Start at `publish`, which makes all the files of a sweep. `ranking` compares the policies, `tables`
turns results into text, `figures` draws them, and `page` gathers everything in `report.html`.
`plotting`, `illustrations` and `sales_plot` draw for `npg_jax.plot`, `npg trace` and `npg fit`.
Nothing here imports JAX.
"""

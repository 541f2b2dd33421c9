"""From a table of sales to a market that can be played. This comes before a config.

`sales` reads the observations, `regression` fits a demand curve, `diagnostics` warns of a poor
fit, and `starter` writes a config. `npg_jax.api.fitting` runs them in that order.
"""

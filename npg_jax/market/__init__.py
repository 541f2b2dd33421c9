"""Demand, the terms of trade, what the players observe, and the equilibria.

This layer knows nothing of learning. Each formula is written once: given NumPy arrays it is solved
in float64 before play, and given JAX arrays it is traced into the round.
"""

"""Demand, what is observed, the newsvendor and equilibria. Knows nothing of learning.

Each formula is written once. Given NumPy arrays it runs in float64 on the host, for one-off
solves; given JAX arrays it is traced into the round.
"""

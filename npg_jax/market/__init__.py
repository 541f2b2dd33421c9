"""Demand, the newsvendor and equilibria. Pure, and unaware of learning.

Each formula is written once. Given NumPy arrays it runs in float64 on the host, for one-off
solves; given JAX arrays it is traced into the round. Nothing here imports JAX until it meets a
JAX array.
"""

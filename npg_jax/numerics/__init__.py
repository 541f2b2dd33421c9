"""The normal distribution, sums, searches, look-up tables, random numbers and JAX's internals.

This is the lowest layer of the package. It knows nothing of the game.
"""

"""The normal distribution, sums, searches, look-up tables and random numbers.

This is the lowest layer of the package. It knows nothing of the game.
"""

"""The normal distribution, sums, searches, tables and random streams. Knows nothing of the game."""

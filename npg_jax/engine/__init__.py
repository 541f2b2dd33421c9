"""The round as one pure function, its metrics, and the loops and sharding that run it."""

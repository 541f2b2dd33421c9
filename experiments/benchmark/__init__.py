"""The benchmark, which measures the time and memory of the engine and of other implementations."""

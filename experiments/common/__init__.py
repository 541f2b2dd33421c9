"""The markets and the measures that several experiments use."""

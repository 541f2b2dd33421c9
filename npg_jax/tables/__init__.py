"""Reading the tables that people export. Knows nothing of the game."""

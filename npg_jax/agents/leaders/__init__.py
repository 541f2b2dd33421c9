"""Ways for the supplier to choose her wholesale price."""

"""The study of OFUL's coverage and loss."""

"""The study of what it costs to see only sales."""

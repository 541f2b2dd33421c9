"""The study of learning while demand moves."""

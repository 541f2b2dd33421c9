"""The study of goods that keep from one round to the next."""

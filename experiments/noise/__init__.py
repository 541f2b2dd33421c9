"""The study of what it costs to assume normal noise wrongly."""

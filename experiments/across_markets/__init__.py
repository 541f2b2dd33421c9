"""The study of an agent that is trained on a prior of markets, and judged in others."""

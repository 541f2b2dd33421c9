"""The study of what PPO achieves in one market."""

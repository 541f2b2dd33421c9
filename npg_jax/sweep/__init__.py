"""From a config to stored results: cells, their statistics, checkpoints and the folder."""

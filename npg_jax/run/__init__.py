"""Playing a study: batches, statistics, checkpoints and hosts."""

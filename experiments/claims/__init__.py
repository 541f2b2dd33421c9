"""The experiment that tests the paper's theorems by simulation, in the paper's own markets."""

"""The study that ranks twelve policies in the paper's markets."""

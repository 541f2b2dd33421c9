"""The study of the rivals in the paper's Table 1."""

"""The experiment that compiles a sweep for an A100 and counts its launches, with no card."""

"""The study of the intervals of sweeps that stop at a tolerance."""

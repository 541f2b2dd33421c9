"""The markets that can be asked for. Imports nothing, so that a bad one is refused quickly."""

DEMANDS = ("linear", "exponential")
RANGES = {"theta0": (-1e12, 1e12), "theta1": (1e-12, 1e12), "sigma": (0.0, 1e12)}
"""Wide enough for any units, and narrow enough that squares stay within float32."""

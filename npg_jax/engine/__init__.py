"""One round as a pure function, its metrics, and the loops that play it on every device.

Start with `play` in `round.py`. `kernel.py` runs that function over time and over trials.
"""

"""The players: how they estimate demand, what they believe, and how they set prices and orders.

Start with `lnpg.py`, which is the paper's algorithm. Everything here is a pure function of one
trial. The players see the market only through its observations, and only the oracle is told the
true curve.
"""

"""The same game, written the other ways that a researcher might. The benchmark times them.

Each has `play(trials, horizon)`, which returns every trial's three final regrets. They draw their
own noise and keep no curves or statistics.
"""

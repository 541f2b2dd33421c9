"""The players: estimator, beliefs, openings, leaders and followers. Pure, for one trial.

They see the market only through its observations. The oracle alone is told the truth.
"""

"""The players: estimator, beliefs, openings, leaders and followers. Pure, for one trial."""

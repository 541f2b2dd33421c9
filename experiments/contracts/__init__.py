"""The study of whether a contract helps while demand is learnt."""

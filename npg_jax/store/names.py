"""The names under which results are recorded, stored and drawn."""

REGRETS = ("leader_regret", "leader_regret_realized", "follower_regret")
METRICS = (
    *REGRETS,
    "leader_reward",
    "follower_reward",
    "wholesale_price",
    "retail_price",
    "order",
    "choke_error",
    "coverage",
)
INTERVAL = ("order_low", "order_high")
"""Further metrics, of the policy `unequal` alone."""
OF_TRUE_THETA = ("choke_error", "coverage")
"""The metrics that a market lacks if its true curve is not of the form that the players fit."""

STATISTICS = ("mean", "stderr", "q25", "median", "q75")
QUANTILE_TRIALS = 20_000
"""By default quartiles come from this many first trials. Means and errors come from all."""
DIMENSIONS = ("scenario", "policy", "statistic", "round", "trial", "group")
PER_CELL = ("cell_key", "equilibrium_profit", "lost_share", "above_choke_share", "failure")
"""The variables of the results that have one value for each cell."""
TABLE_COLUMNS = ("metric", "rank", "behind_best", "ci_low", "ci_high", "exponent")
"""The columns that rankings and exponents have beside the statistics and the swept parameters."""

ROLES = ("leader", "belief", "follower")
"""The parts of a policy that a user can replace."""
FROM_PYTHON = "(given from Python)"
"""What a stored config has in place of an object."""

BELIEF_COLUMNS = (
    *("theta0_hat", "theta1_hat", "radius", "theta0_bar", "theta1_bar", "choke_price_bar"),
    *("weight", "mean_price", "spread"),
)
"""Of a trace. Only a confidence ellipse has the last three."""

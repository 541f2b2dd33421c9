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

STATISTICS = ("mean", "stderr", "q25", "median", "q75")

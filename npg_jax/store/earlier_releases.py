"""What the results of releases up to 0.2.0 leave unsaid about their metrics and policies.

Later results store these facts themselves. Nothing is ever added here, so a new metric or policy
needs no change to this file.
"""

from collections.abc import Mapping
from typing import Any

METRIC_RECORDS: dict[str, dict[str, Any]] = {
    "leader_regret": {"label": "Leader's regret", "role": "main regret"},
    "leader_regret_realized": {
        "label": "Realized regret",
        "role": "side regret",
        "heading": "realized",
    },
    "follower_regret": {"label": "Follower's regret", "role": "regret"},
    "leader_reward": {"label": "Leader's reward", "role": "reward"},
    "follower_reward": {"label": "Follower's reward"},
    "wholesale_price": {"label": "Wholesale price"},
    "retail_price": {"label": "Retail price"},
    "order": {"label": "Order"},
    "choke_error": {"label": "Choke error"},
    "coverage": {"label": "Coverage"},
    "order_low": {"label": "Order low"},
    "order_high": {"label": "Order high"},
    "leader_loss": {
        "label": "Leader's loss",
        "is_ratio": True,
        "note": "Loss: the leader's regret over her equilibrium profits.",
    },
    "leader_profit": {"label": "Leader's total profit", "higher_is_better": True},
    "follower_profit": {"label": "Follower's total profit", "higher_is_better": True},
}
"""The fields of a `MetricRecord` for each metric that those releases had."""
FIRST_METRICS = tuple(METRIC_RECORDS)[:12]
"""The metrics of release 0.1.0, which results hold if they list none. Their names are reserved."""
REGRETS, METRICS = FIRST_METRICS[:3], FIRST_METRICS[:10]
"""The regrets among those metrics, and all that every policy records in the paper's markets."""


def is_reference(policy: Mapping[str, Any]) -> bool:
    """Return whether a stored policy is the oracle, with none of its parts replaced."""
    parts = {policy.get(role) for role in ("leader", "belief", "follower", "estimator")}
    return policy["name"] == "oracle" and parts <= {None, "riskless", "exact"}

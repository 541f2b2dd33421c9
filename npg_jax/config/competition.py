"""Several retailers in a config: refusing what is not modelled, and tables that cannot fit.

`engine/competition.py` has the round that they play. This module imports nothing heavy, because
`npg equilibrium` uses it too.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from npg_jax.config.documents import InvalidKeyError
from npg_jax.errors import size
from npg_jax.market.curves import LOGIT
from npg_jax.market.families import LINEAR
from npg_jax.market.scenario import COSTS, PAYMENTS, Scenario

if TYPE_CHECKING:
    from npg_jax.agents.policies import Policy

_LEAST_SUBSTITUTION = 0.01  # Below this, float32 cannot tell the Nash profit from the cartel's.
NOT_MODELLED = "is not modelled with several retailers. Remove it, or set `retailers: 1`."
# The policy options that several retailers need to have at these values.
_FOR_ONE_RETAILER = {"history": 0, "informed_follower": False, "risk": 1, "anticipate": False}
_FEWEST_TABLES = 2 * 16  # A device plays 16 trials at the least, and a checkpoint copies them.


def checked_market(demand: object, scenario: Scenario) -> Scenario:
    """Refuse a market that several retailers cannot share. Drop a `substitution` that is idle."""
    if scenario.retailers > 1:
        if demand not in (LINEAR, LOGIT):
            problem = "several retailers need linear or logit demand. Change it, or `retailers`."
            raise InvalidKeyError(("demand",), problem)
        is_used = {key: getattr(scenario, key) for key in PAYMENTS if key not in COSTS} | {
            **scenario.menus,
            "noise": scenario.other_noise,
            "features": scenario.features,
            "observe": not scenario.information.sees_demand,
        }
        for key in (key for key, value in is_used.items() if value):
            raise InvalidKeyError((key,), f"{'`sales` ' * (key == 'observe')}{NOT_MODELLED}")
    if scenario.retailers == 1 or demand is LOGIT:
        return replace(scenario, substitution=0.0)
    if scenario.substitution < _LEAST_SUBSTITUTION:
        raise InvalidKeyError(
            ("substitution",),
            f"must be at least {_LEAST_SUBSTITUTION} for several retailers under linear demand, or "
            "they would not compete. Try 2.",
        )
    return scenario


def check_policy(
    policy: "Policy", options: Mapping[str, Any], demand: object, scenario: Scenario
) -> None:
    """Refuse a policy that does not suit the number of retailers."""
    retailers = scenario.retailers
    if len(followers := policy.followers(retailers)) != retailers:
        raise InvalidKeyError(
            ("follower",),
            f"lists {len(followers)} retailers, and a scenario has {retailers}. Give one entry for "
            "each, or a single one for all. To sweep followers, list them under `grid`.",
        )
    has_q_learner = any(follower.traits.chooses_only_price for follower in followers)
    if retailers == 1:
        if has_q_learner:
            problem = "a Q-learner needs rivals. Give each scenario `retailers: 2` or more."
            raise InvalidKeyError(("follower",), problem)
        return
    if policy.unequal or policy.follower.traits.needs_ellipse:
        raise ValueError(
            "unequal, and the retailers of oful and track, are not modelled with several "
            "retailers. Try lnpg, greedy, thompson or cvp."
        )
    unusual = [key for key, x in _FOR_ONE_RETAILER.items() if policy.choice(key, options) != x]
    unusual += [key for key in ("follower", "leader_assumes") if options.get(key) == "exact"]
    if policy.choice("assumed_noise", options) not in ("known", "normal"):
        unusual.append("assumed_noise")
    for key in unusual:
        raise InvalidKeyError((key,), f"this value {NOT_MODELLED}")
    if has_q_learner and policy.choice("order_noise", options):
        problem = "a Q-learner always places the best order. Remove the key."
        raise InvalidKeyError(("order_noise",), problem)
    is_learnt = not policy.belief.traits.is_told_truth
    if demand is LOGIT and is_learnt and policy.choice("rivals", options) == "compete":
        problem = "retailers who fit a line cannot allow for logit rivals. Give `rivals: ignore`."
        raise InvalidKeyError(("rivals",), problem)
    if policy.choice("deviate_at", options) == 1:
        problem = "must be at least 2, since he answers his rivals' last prices."
        raise InvalidKeyError(("deviate_at",), problem)


def check_tables(trial_bytes: int, memory: int) -> None:
    """Refuse Q-tables of which not even the fewest trials fit into so many bytes of memory."""
    if _FEWEST_TABLES * trial_bytes > memory:
        raise InvalidKeyError(
            ("follower",),
            f"the Q-tables of one trial take {size(trial_bytes)}, and play needs room for "
            f"{_FEWEST_TABLES} trials, in {size(memory)} of memory. Lower `prices` or `retailers`, "
            "or set `memory: 0`.",
        )

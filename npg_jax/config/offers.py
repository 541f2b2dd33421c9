"""Menus of contracts and the option `anticipate`: reading them, and refusing what cannot play.

`agents/offers.py` has the search that both lead to.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from npg_jax.config import values
from npg_jax.config.documents import ConfigValue, InvalidKeyError
from npg_jax.config.values import ConfigKey
from npg_jax.market.curves import Demand
from npg_jax.market.scenario import COUNTS, KEYS, TRANSFERS, Scenario, kind_of

if TYPE_CHECKING:  # `npg equilibrium` uses this module, and must not wait for JAX.
    from npg_jax.agents.policies import Policy

MOST_CONTRACTS = 32
_EXAMPLE = "{menu: [0, 0.4, 0.8]}"


def _share_or_menu(given: object) -> ConfigValue:
    """Check a value of `buyback` or `revenue_share`, whose limits are the same."""
    share = KEYS["buyback"]
    if isinstance(given, list | tuple):
        raise ValueError(
            f"must be one number. To let the supplier choose among several, write {_EXAMPLE}. To "
            "sweep them, list them under `grid`."
        )
    if not isinstance(given, Mapping):
        return values.check(share, given)
    entries: Any = given.get("menu")
    entries = entries.tolist() if hasattr(entries, "tolist") else entries
    if given.keys() != {"menu"} or not isinstance(entries, list | tuple):
        raise ValueError(f"must be a number, or a menu of numbers as in {_EXAMPLE}.")
    if not entries:
        raise ValueError(f"its menu is empty. List some shares, as in {_EXAMPLE}.")
    if any(isinstance(entry, values.Traced) for entry in entries):
        raise ValueError("the entries of a menu cannot be traced. Loop over them in Python.")
    shares = [values.check(share, entry) for entry in entries]
    if len(set(shares)) < len(shares):
        raise ValueError(f"its menu has {max(shares, key=shares.count):g} twice. Remove one.")
    return {"menu": shares}


MENU_KEYS = {key: ConfigKey(**vars(KEYS[key]), read=_share_or_menu) for key in TRANSFERS}
"""The declarations of the scenario keys that can be menus."""


def with_menus_apart(keys: Mapping[str, ConfigValue]) -> dict[str, Any]:
    """Turn a scenario's checked keys into fields of a `Scenario`, which keeps the menus apart."""
    menus = {key: keys[key]["menu"] for key in TRANSFERS if isinstance(keys.get(key), dict)}
    return {**keys, **{key: shares[0] for key, shares in menus.items()}, "menus": menus}


def check_market(demand: object, scenario: Scenario) -> None:
    """Refuse a menu that is too long, or that is in a market for which it is not modelled."""
    if (count := scenario.contract_count) == 1:
        return
    key = max(scenario.menus, key=lambda key: len(scenario.menus[key]))
    if count > MOST_CONTRACTS:
        problem = f"the supplier has {count} contracts to choose from, past the limit of"
        raise InvalidKeyError((key,), f"{problem} {MOST_CONTRACTS}. Shorten the menu.")
    if isinstance(demand, Demand) or kind_of(scenario.noise) in COUNTS:
        other = "a curve that is not a line" if isinstance(demand, Demand) else "counts"
        problem = f"a menu is not modelled with {other}. Sweep the shares in a `grid`."
        raise InvalidKeyError((key,), problem)


def check_policy(
    policy: "Policy", options: Mapping[str, object], demand: object, scenario: Scenario
) -> None:
    """Refuse a supplier who cannot choose from the menu, or cannot anticipate her retailer."""
    leader, follower = policy.leader, policy.follower
    can_choose = leader.is_own or leader.traits.uses_model or leader.traits.chooses_contract
    if scenario.contract_count > 1 and (policy.agent_seats or not can_choose):
        who = "an agent cannot play under" if policy.agent_seats else "this supplier cannot use"
        raise ValueError(
            f"{next(iter(scenario.menus))} is a menu, and {who} one. The suppliers who use a model "
            "can, and so can ucb, elimination and a leader of your own."
        )
    if not policy.choice("anticipate", options):
        return
    if follower.traits.is_private or follower.traits.is_seated:
        problem = "this retailer's answer depends on the round, so the supplier cannot foresee it."
        raise InvalidKeyError(("anticipate",), f"{problem} Remove the key.")
    if follower.is_own and isinstance(demand, Demand):
        problem = "needs linear or exponential demand, since your retailer must be shown the truth."
        raise InvalidKeyError(("anticipate",), f"{problem} Remove the key, or change `demand`.")

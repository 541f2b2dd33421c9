"""A scenario's keys, each declared once with its default, limits and meaning.

The config is checked against these declarations, and a `Scenario` then holds the values of one
cell. This module imports nothing heavy, so that a bad config is refused quickly.
"""

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from npg_jax.market.options import ADDED_LATER, Option, declared, option
from npg_jax.market.variation import Change, Prior

if TYPE_CHECKING:
    from npg_jax.market.features import Feature
    from npg_jax.market.noise import Noise

USUAL_PRICE_MAX = 50.0
"""The highest price in the paper's experiments (its Table 2)."""
COSTS = ("cost", "salvage")
"""The keys of what a unit costs to make, and of what it is worth when it is left over."""
TRANSFERS = ("buyback", "revenue_share")
"""The keys of the payments between the firms. They are compiled in together, or not at all."""
STOCK_KEYS = ("carryover", "holding")
"""The keys of how much of the leftovers the retailer can keep, and of what they cost him."""
COMPETITION_KEYS = ("retailers", "substitution")
"""The keys of how many retailers there are, and of how closely they compete."""
LATER_KEYS = (*TRANSFERS, "shortage", "fixed_price", "noise", *STOCK_KEYS, *COMPETITION_KEYS)
"""The keys that release 0.1.0 lacked. A user's demand curve keeps an option of such a name."""
AROUND_DEVIATION = range(-1, 16)
"""The rounds that are recorded and drawn around a forced deviation, counted from it."""
COUNTS = ("poisson", "negative_binomial")
"""The kinds of noise under which demand is in whole units."""
# The default and the limits of a term that is an amount of money, and of one that is a share.
_AMOUNT: dict[str, Any] = {"default": 0.0, "low": 0, "high": 1e9, "role": "terms", **ADDED_LATER}
_SHARE: dict[str, Any] = _AMOUNT | {"high": 1 - 1e-6, "is_share": True}

RISK = Option(
    1.0,
    low=1e-6,
    high=1,
    meaning="The share of worst outcomes over which a [cautious "
    "retailer](policies.md#other-retailers) maximises his mean profit. At 1 he is neutral "
    "to risk, and the lower it is, the more risk-averse he is.",
    **ADDED_LATER,
)
"""The policy option `risk`. It is declared here because an equilibrium takes it too."""


class Information(NamedTuple):
    """What the players are shown of the market, as far as that changes their code."""

    knows_sigma: bool = True
    sees_demand: bool = True
    """Whether they see demand. If not, they see only sales."""
    features: int = 0
    """The number of features that they see before each round."""


@dataclass(frozen=True)
class LoadedNoise:
    """The noise that a value of the key `noise` stands for, compared by its description."""

    description: str
    """Text that tells this noise from any other. A table counts by its contents."""
    noise: "Noise" = field(compare=False, repr=False)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A market, and the settings that its players share.

    The limits are wide enough for any units, and keep squares within the range of float32.
    """

    demand: str = option(
        "linear",
        choices=("linear", "exponential", "logit"),
        takes_code=True,
        meaning="The form of the true demand curve, or your own curve as `file.py:name`.",
    )
    theta0: float = option(
        low=-1e12,
        high=1e12,
        role="market",
        meaning="Mean demand at price zero, or its logarithm under exponential demand.",
    )
    theta1: float = option(
        low=1e-12,
        high=1e12,
        role="market",
        meaning="How much mean demand, or its logarithm, falls when the price rises by 1.",
    )
    sigma: float = option(
        low=0,
        high=1e12,
        role="market",
        meaning="The standard deviation of demand, or of its logarithm under exponential demand. "
        "Under proportional noise it is the coefficient of variation. Counts have none.",
    )
    noise: str | dict[str, Any] = option(
        "normal",
        takes="a name, or a mapping with a `kind`",
        meaning="The [distribution of demand](noise.md) around its mean: a continuous one of "
        "`scipy.stats`, a `table` of residuals, `poisson` or `negative_binomial`.",
        **ADDED_LATER,
    )
    kappa: float = option(
        low=0, high=1e12, meaning="The scale κ of LNPG's confidence ball, in the units of θ."
    )
    price_max: float = option(
        USUAL_PRICE_MAX,
        low=1e-6,
        high=1e9,
        role="market",
        meaning="The highest price of either player. About five choke prices suits a new market, "
        "or five markups under exponential demand.",
    )
    grid_points: int | str = option(
        5001,
        low=2,
        high=1e9,
        whole=True,
        word="continuous",
        meaning="The number of wholesale prices that LNPG's supplier chooses from.",
    )
    cost: float = option(**_AMOUNT, meaning="What a unit costs the supplier to make.")
    salvage: float = option(
        **_AMOUNT,
        meaning="What the retailer gets for a unit that is left over. It is at most the cost.",
    )
    buyback: float = option(
        **_SHARE,
        meaning="The share of the retailer's loss on a leftover unit that the supplier refunds. "
        "`{menu: [0, 0.4]}` [lets her choose](contracts.md#a-menu-of-contracts) among several.",
    )
    revenue_share: float = option(
        **_SHARE,
        meaning="The share of the retailer's revenue, salvage included, that the supplier takes. "
        "It can be a menu too.",
    )
    shortage: float = option(
        **_AMOUNT,
        meaning="The penalty that the retailer pays for each unit of demand that he cannot meet.",
    )
    fixed_price: float | None = option(
        may_be_none=True,
        low=1e-6,
        high=1e9,
        role="terms",
        meaning="The retail price, if the retailer must charge this one and chooses only his "
        "order. It lies between the cost and any choke price.",
        **ADDED_LATER,
    )
    carryover: float = option(
        **_SHARE | {"high": 1},
        meaning="The share of the leftover units that [can still be sold](stock.md) in the next "
        "round. The rest is salvaged.",
    )
    holding: float = option(
        **_AMOUNT,
        meaning="What the retailer pays for each unit that is left over at the end of a round.",
    )
    retailers: int = option(
        1,
        low=1,
        high=8,
        whole=True,
        static=True,
        role="market",
        meaning="The number of [competing retailers](retailers.md) who buy from the supplier.",
        **ADDED_LATER,
    )
    substitution: float = option(
        0.0,
        low=0,
        high=100,
        role="market",
        meaning="How readily customers switch to a cheaper retailer, γ. Several retailers need it "
        "under linear demand.",
        **ADDED_LATER,
    )
    sigma_known: bool = option(
        True,
        is_flag=True,
        meaning="Whether the players are told σ. If they are not, they estimate it.",
        **ADDED_LATER,
    )
    observe: str = option(
        "demand",
        choices=("demand", "sales"),
        meaning="Whether the players see all of demand, or only what was sold.",
        **ADDED_LATER,
    )
    curve_options: Mapping[str, float] = field(default_factory=dict)
    """The further keys that a `Demand` declares, such as `midpoint`."""
    other_noise: LoadedNoise | None = None
    """What `noise` stands for, unless that is the paper's noise."""
    features: tuple["Feature", ...] = ()
    priors: tuple[Prior, ...] = ()
    """The field of a key that has a prior holds the prior's median, which no trial plays."""
    drift: tuple[Change, ...] = ()
    menus: Mapping[str, list[float]] = field(default_factory=dict)
    """The shares that the supplier can choose from, by key. That key's field holds the first."""

    @property
    def contracts(self) -> list["Scenario"]:
        """The scenario under each contract that the supplier can offer, with no menu of its own."""
        shares = (self.menus.get(key, [getattr(self, key)]) for key in TRANSFERS)
        pairs = itertools.product(*shares)
        return [replace(self, buyback=k, revenue_share=r, menus={}) for k, r in pairs]

    @property
    def contract_count(self) -> int:
        """The number of contracts that the supplier can offer, which is 1 without a menu."""
        return math.prod(map(len, self.menus.values()))

    @property
    def spelt_menus(self) -> dict[str, dict[str, list[float]]]:
        """The keys that are menus, with their values as a config gives them."""
        return {key: {"menu": shares} for key, shares in self.menus.items()}

    @property
    def varies(self) -> bool:
        """Whether the market has a prior or a drift."""
        return bool(self.priors or self.drift)

    @property
    def drift_code(self) -> list[str]:
        """The digest of each change that is a user's own."""
        return [change.code for change in self.drift if change.code]

    @property
    def keys(self) -> dict[str, Any]:
        """The values by key, as a config gives them, without features, priors or drift."""
        return {**{key: getattr(self, key) for key in KEYS}, **self.curve_options}

    @property
    def market_key(self) -> tuple[object, ...]:
        """A value that is equal for two scenarios of one kind of demand if their markets are."""
        numbers = (getattr(self, key) for key, option in KEYS.items() if option.role)
        further = self.other_noise, self.features, self.priors, self.drift, repr(self.menus)
        return (*numbers, *self.curve_options.values(), *further)

    @property
    def payments(self) -> dict[str, Any]:
        """The values of the keys that make up the `Terms`."""
        return {key: getattr(self, key) for key in PAYMENTS}

    def payments_in_use(self, swept: Collection[str] = ()) -> tuple[str, ...]:
        """Return the keys of the terms that have to be compiled in. The paper's game has none.

        A key that is among the `swept` keys counts even where it is 0, so that a grid over it
        compiles once. That does not hold for `cost` and `salvage`.
        """
        used = {
            key for key, x in self.payments.items() if x or (key in swept and key in LATER_KEYS)
        }
        if used & {*TRANSFERS} or self.contract_count > 1:
            used |= {*TRANSFERS}
        if "carryover" in used:
            used.add("holding")
        return tuple(key for key in PAYMENTS if key in used or key in COSTS) if used else ()

    @property
    def highest_price(self) -> float:
        """The highest retail price, which is the fixed one if there is one."""
        return self.price_max if self.fixed_price is None else self.fixed_price

    @property
    def information(self) -> Information:
        """What the players are shown."""
        return Information(self.sigma_known, self.observe == "demand", len(self.features))

    @property
    def known(self) -> dict[str, float]:
        """The numbers that the players are told, apart from the terms."""
        known = {
            "kappa": self.kappa,
            "price_max": self.highest_price,
            "price_unit": self.highest_price / USUAL_PRICE_MAX,
        }
        if self.grid_step is not None:
            known["grid_step"] = self.grid_step
        if self.retailers > 1:
            known["substitution"] = self.substitution
        if self.sigma_known:
            known["sigma"] = self.sigma
        return known

    @property
    def grid_step(self) -> float | None:
        """The distance between two wholesale prices of the grid, or None if there is no grid."""
        points, width = self.grid_points, (self.highest_price - self.cost)
        return None if isinstance(points, str) else (1 - self.revenue_share) * width / (points - 1)


def kind_of(noise: object) -> object:
    """Return the kind of a value of the key `noise`, which is a name or a mapping."""
    return noise.get("kind") if isinstance(noise, Mapping) else noise


def choke_price_name(demand: object) -> str:
    """Return what users are to call a curve's `choke_price`. Exponential demand never ends."""
    return "markup" if demand == "exponential" else "choke price"


KEYS = declared(Scenario)
PAYMENTS = tuple(key for key, option in KEYS.items() if option.role == "terms")
"""The keys that make up the `Terms`. Each is 0, or None, unless a scenario gives it."""

"""The four parts of a policy, and what each is shown in a round.

An `Estimator` turns each `Row` so far into a `Fit`. A `Belief` turns `Evidence` into a demand
curve. A `Leader` sees a `View`, and posts a wholesale price. A `Follower` sees an `Offer`, and
answers with a retail price and an order. Built-in parts and users' own are written in the same way,
and all of them are given `Params`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.estimators import Estimate, Fit, Ridge, Row
from npg_jax.market.demand import Curve, DemandModel, Family
from npg_jax.market.market import Answer, Trade
from npg_jax.market.options import Option, declared, extended, filled, with_fields
from npg_jax.market.scenario import COMPETITION_KEYS, STOCK_KEYS, Scenario
from npg_jax.market.terms import Menu, Terms
from npg_jax.numerics.arrays import PyTree, Real
from npg_jax.numerics.draws import Draws

Posting: TypeAlias = Real | tuple[Real, Array]
"""What a leader posts: a wholesale price, alone or with the index of a contract of the menu."""
_NEWER_FIELDS = (*STOCK_KEYS, *COMPETITION_KEYS, "menu", "risk_level")
"""The fields of `Params` that release 0.2.0 lacked."""


@dataclass(frozen=True, kw_only=True)
class Params:
    """What the players know of the game. Every part gets this as `params`. It does not hold θ.

    Each option of your own part is a further attribute. A built-in part that has options declares
    them in a subclass.
    """

    sigma: Real
    """The standard deviation of demand. If it is unknown, this is its estimate, and 0 in `init`.

    If it depends on mean demand, this is its value at the believed mean, and 0 in `init` too.
    """
    kappa: Real
    """The scale κ of LNPG's confidence ball."""
    price_max: Real
    """The highest price of either player. It is the fixed price, if there is one."""
    wholesale_min: Real
    """The lowest wholesale price: the cost, times the share of revenue that the retailer keeps."""
    wholesale_max: Real
    """The highest wholesale price: `price_max`, times that same share."""
    grid_step: Real
    """The distance between two wholesale prices of the grid, or 0 if prices are continuous."""
    cost: Real
    """What a unit costs the supplier to make."""
    salvage: Real
    """What the retailer gets for a unit that is left over."""
    buyback: Real
    """The share of the retailer's loss on a leftover unit that the supplier refunds."""
    revenue_share: Real
    """The share of the retailer's revenue that the supplier takes."""
    shortage: Real
    """What the retailer pays for a unit of demand that he cannot meet."""
    fixed_price: Real | None
    """The price that the retailer must charge, or None if he chooses his price."""
    carryover: Real
    """The share of the leftover units that the retailer can still sell in the next round."""
    holding: Real
    """What the retailer pays for each unit that is left over."""
    terms: Terms
    """The record of all payments, which gives both firms' profits."""
    menu: Menu
    """The `buyback` and `revenue_share` of each contract that the supplier can offer, as arrays.

    A scenario with no menu has one contract. A leader's other `params` are those of the first.
    """
    risk_level: Real | None
    """The policy's `risk` if the retailer's order is to be cautious, and otherwise None."""
    retailers: int = 1
    """The number of retailers. It can size an array."""
    substitution: Real = 0.0
    """How readily customers switch among several retailers, γ. It is 0 unless demand is linear."""
    has_grid: bool
    """Whether the supplier chooses from a grid of prices."""
    family: Family
    """The form that the players take demand to have."""
    is_exponential: bool
    """Whether that form is exponential, so that they regress the logarithm of demand."""
    demand: DemandModel
    """The model that turns a belief into prices and orders.

    It is `family` with the noise that the players assume. The oracle and an informed retailer get
    the true curve's model. For one of several retailers, it gives his own share of demand.
    """
    ridge: Real
    """The penalty λ of the ridge regression."""
    history: Array | int
    """The number of earlier sales that the estimate starts with."""
    feature_norm: Array | None
    """The length ‖(1, x)‖ of the round's features x.

    It is None in a market without features, and in any part but the belief.
    """
    price_unit: Real
    """The unit in which prices are counted wherever θ0 is weighed against θ1."""

    def between(self, top: Real, share: Real) -> Real:
        """Return the price that lies this share of the way from the cost to `top`."""
        return self.cost + share * (top - self.cost)

    def wholesale_between(self, top: Real, share: Real) -> Real:
        """Return the price that lies this share of the way from `wholesale_min` to `top`."""
        return self.wholesale_min + share * (top - self.wholesale_min)

    def posted_under(self, contract: Array, price: Real) -> "Posting":
        """Move a price from the first contract's range to the same place in this contract's."""
        if self.menu.size == 1:
            return price
        offered = self.menu.terms(self.terms, contract)
        return offered.wholesale_price(self.terms.effective_price(price)), contract

    if TYPE_CHECKING:  # An editor should not mark a user's own option as a mistake.

        def __getattr__(self, option: str) -> Array: ...


@dataclass(frozen=True, kw_only=True)
class EstimatorParams(Params):
    """The `params` of an `Estimator`. If σ is unknown, only `update` is told its estimate."""

    feature_count: int
    """The number of features, which is 0 under `use_features: false`. It can size an array."""
    knows_sigma: bool
    """Whether the players are told σ."""
    uses_tobit: bool
    """Whether a round that sold out is shown as a stand-in, whose `weight` is below 1."""
    is_weighted: bool
    """Whether a row can count as less than one, through such a stand-in or `forgetting`."""
    penalty: Ridge
    """The ridge's penalties: `level` on θ0 and on the features' effects, and `slope` on θ1."""

    def ridge_matrix(self) -> Array:
        """Return the matrix V of the built-in regression before any data, which is diagonal."""
        return jnp.diag(jnp.array(self.penalty.penalties(self.feature_count)))


@dataclass(frozen=True, kw_only=True)
class OwnParams(Params):
    """The engine's record for a user's part. Its options stay apart, so they can have any name."""

    options: Mapping[str, object]

    def as_shown(self) -> Params:
        """Return the `params` that the user's functions get, with each option as an attribute."""
        known = {name: value for name, value in vars(self).items() if name != "options"}
        record = EstimatorParams if isinstance(self, EstimatorParams) else Params
        return extended(record, {**known, **self.options})


@dataclass(frozen=True, kw_only=True)
class OwnEstimatorParams(OwnParams, EstimatorParams):
    """The engine's record for a user's estimator."""


class Ball(NamedTuple):
    """The confidence set ‖θ − θ̂‖ ≤ radius of (3.5b). Its `theta0` and `theta1` are θ̂."""

    theta0: Real
    theta1: Real
    radius: Real
    feature_norm: Real | None = None
    """With features, the set of the round's own line is the ball stretched this much along θ0."""

    def holds(self, theta0: Real, theta1: Real) -> Array:
        """Return whether θ is in the set."""
        lift = (theta0 - self.theta0) / (1.0 if self.feature_norm is None else self.feature_norm)
        return jnp.less_equal(lift**2 + (theta1 - self.theta1) ** 2, self.radius**2)


class Ellipse(NamedTuple):
    """The confidence set ‖θ − θ̂‖_V ≤ radius of (B.2), with θ̂ and V as in `Estimate`."""

    theta0: Real
    theta1: Real
    radius: Real
    weight: Real
    mean_price: Real
    spread: Real

    @classmethod
    def around(cls, estimate: Estimate, radius: Real) -> "Ellipse":
        """Return the set of this radius around an estimate."""
        theta0, theta1, weight, mean_price, spread, _ = estimate
        return cls(theta0, theta1, radius, weight, mean_price, spread)

    def holds(self, theta0: Real, theta1: Real) -> Array:
        """Return whether θ is in the set."""
        tilt = theta1 - self.theta1
        lift = theta0 - self.theta0 - tilt * self.mean_price
        return jnp.less_equal(self.weight * lift**2 + self.spread * tilt**2, self.radius**2)

    def moved(self, lift: Real, tilt: Real) -> tuple[Real, Real]:
        """Return θ̂ with demand at the mean price raised by `lift`, and θ1 raised by `tilt`."""
        return self.theta0 + lift + tilt * self.mean_price, self.theta1 + tilt


class BelievedDemand(NamedTuple):
    """What a built-in belief returns: the curve to act on, and its confidence set."""

    curve: Curve
    confidence_set: Ball | Ellipse


class Response(NamedTuple):
    """The retailer's price and order, and the curve that he acted on."""

    retail_price: Real
    order: Real
    curve: Curve


class Evidence(NamedTuple):
    """What a `Belief` is shown in each round."""

    round: Array
    """The paper's t: the number of the round, from 1, plus the length of any `history`."""
    estimate: Estimate
    """What the estimator makes of the rounds so far."""
    last: Trade
    """The last round, which is all zeros before the first."""
    random: Draws
    """The belief's random numbers for this round."""
    features: Array
    """The round's features, in the scenario's order."""
    log_volume: Real
    """The value of ln det V for the regression's matrix V, less its value before any data."""


class View(NamedTuple):
    """What a `Leader` is shown in each round."""

    turn: Array
    """The number of the round, counted from 1 after the opening."""
    last: Trade
    """The last round. Its `leader_reward` is the supplier's profit in it."""
    viable_price: Array
    """The wholesale price above which nothing is likely to sell.

    It is the opening's last retail price, at which demand had fallen away. With no opening it is
    the highest price of the history, or else `price_max`. Under revenue sharing it is that price
    times the share that the retailer keeps.
    """
    belief: Curve
    """The demand curve that the supplier believes in."""
    anticipate: Callable[..., Response]
    """A function from a wholesale price to the answer of a retailer who shares that belief.

    Under a menu it also takes the index of a contract, which is 0 by default. Where stock carries
    over, the answer's order is his mean order in the long run at that price.
    """
    random: Draws
    """The supplier's random numbers for this round."""
    features: Array
    """The round's features, in the scenario's order."""
    stock: Real = 0.0
    """What the retailer has kept from earlier rounds. It is 0 if no stock carries over."""
    expected_profit: Callable[..., Real] = lambda price, contract=0: jnp.nan
    """A function from the arguments of `anticipate` to the supplier's expected profit."""


class Offer(NamedTuple):
    """What a `Follower` is shown in each round."""

    wholesale_price: Real
    """The price that the supplier has posted."""
    belief: Curve
    """The demand curve that the retailer believes in."""
    confidence_set: Ball | Ellipse
    """The values of θ that the data leave plausible."""
    best_response: Answer
    """The `retail_price` and `order` of a built-in retailer who has that belief and the stock."""
    turn: Array
    """The number of the round, counted from 1 after the opening."""
    last: Trade
    """The last round."""
    random: Draws
    """The retailer's random numbers for this round."""
    features: Array
    """The round's features, in the scenario's order."""
    stock: Real = 0.0
    """What the retailer has kept from earlier rounds. It is 0 if no stock carries over."""

    @property
    def rival_prices(self) -> Array:
        """The other retailers' prices in the last round, in their order. They are 0 in round 1."""
        return jnp.zeros(0)


class OfferAmongRivals(with_fields(Offer, "rival_prices")):  # type: ignore[misc]
    """The `Offer` that one of several retailers is shown."""

    __slots__ = ()


class Situation(NamedTuple):
    """What the part in a reinforcement-learning agent's seat is shown in each round."""

    shown: View | Offer
    """What any leader or follower is shown."""
    estimate: Estimate
    """The firm's estimate of this round's demand line."""
    central_estimate: Estimate
    """Its estimate of the line when every feature is 0."""
    sigma: Real
    """The standard deviation of the noise, or the firm's estimate of it."""
    last_rung: Array
    """The opening's last retail price, or the highest price of a history."""


Shown = TypeVar("Shown")
Action = TypeVar("Action")


@dataclass(frozen=True)
class Traits:
    """What a built-in part declares of itself. Shared code asks these, and not which part it is."""

    is_told_truth: bool = False
    """Whether a belief is given the true curve, so that the players have nothing to learn."""
    chooses_only_price: bool = False
    """Whether a follower is told the true market and chooses from a few prices, as in Q-learning.

    The round places his order once all prices are known. He makes any forced deviation himself.
    """
    uses_kappa: bool = False
    """Whether a belief has LNPG's ball, whose size κ has the units of θ."""
    is_unit_free: bool = False
    """Whether a belief leads to the same play in any units of price."""
    gives_ellipse: bool = False
    """Whether a belief's confidence set is an `Ellipse`."""
    needs_ellipse: bool = False
    """Whether a follower reads the confidence set as an `Ellipse`."""
    is_private: bool = False
    """Whether a follower's strategy is hidden from the supplier, as that of a user's always is."""
    plays_best_response: bool = False
    """Whether a follower plays `offer.best_response`, except to vary his price and so learn."""
    uses_model: bool = False
    """Whether a leader keeps no state, and posts the price that is best under her belief."""
    chooses_contract: bool = False
    """Whether a leader who uses no model chooses from a menu, as a user's always may."""
    uses_price_grid: bool = False
    """Whether a leader chooses from the scenario's grid of prices."""
    posts_one_price: bool = False
    """Whether a leader posts her option `posted_price` throughout, and so has nothing to learn."""
    pauses_itself: bool = False
    """Whether a leader or follower itself ignores the opening's turns, which are numbered 0.

    Any other's state is put back after each round of the opening. This is for a state that is too
    large to copy in every round.
    """
    table_size: Callable[[Mapping[str, Any], int], int] = lambda options, retailers: 0
    """A function that counts the entries of a follower's state, if that is a large table."""
    is_seated: bool = False
    """Whether a reinforcement-learning agent plays the part, and is shown a `Situation`."""
    has_long_step: bool = False
    """Whether the step is so much code that a GPU's loop should not hold several copies of it."""
    find_fault: Callable[[Mapping[str, Any]], tuple[str, str] | None] = lambda options: None
    """A function that names an option which contradicts another and says why, or returns None."""
    was_corrected: Callable[[Scenario], bool] = lambda scenario: False
    """A function that tells whether an earlier release played the part wrongly in a scenario."""


@dataclass(frozen=True, eq=False)
class HasOptions:
    """What all four parts of a policy share."""

    traits: Traits = field(default=Traits(), kw_only=True, repr=False)
    if TYPE_CHECKING:  # Each kind of part has this field after its functions.

        @property
        def options(self) -> Mapping[str, Any] | type[Params]:
            """A user gives names and defaults. A built-in part gives a subclass of `Params`."""

    @property
    def is_own(self) -> bool:
        """Whether the part is a user's own."""
        return not isinstance(self.options, type)

    @property
    def declared_options(self) -> Mapping[str, Option]:
        """The part's options, by name."""
        return declared(self.options) if isinstance(self.options, type) else self.options

    def _params(
        self, known: Mapping[str, object], options: Mapping[str, object], own: type[OwnParams]
    ) -> Any:
        """Return the part's `params`, which for a user's part are of the class `own`.

        If a user's option has the name of something known, only the part that declares it sees it.
        If the name is among `_NEWER_FIELDS`, all of the user's parts see the option instead.
        """
        if isinstance(self.options, type):  # A built-in part declares a subclass of `Params`.
            return filled(self.options, {**options, **known})
        hidden = known.keys() - {*self.options, *_NEWER_FIELDS}
        shown = {name: x for name, x in options.items() if name not in hidden}
        return filled(own, {**options, **known, "options": shown})


@dataclass(frozen=True, eq=False)
class Part(HasOptions, Generic[Shown, Action]):
    """A belief, leader or follower: two pure functions of one trial, and their options."""

    init: Callable[..., PyTree]
    step: Callable[..., tuple[PyTree, Action]]
    options: Mapping[str, Any] | type[Params] = field(default_factory=dict)

    def bind(
        self, known: Mapping[str, object], options: Mapping[str, object]
    ) -> "BoundPart[Shown, Action]":
        """Give the part its `params`, from what the players know and the policy's options."""
        return BoundPart(self, self._params(known, options, OwnParams))


@dataclass(frozen=True)
class BoundPart(Generic[Shown, Action]):
    """A part together with its `params`."""

    part: Part[Shown, Action]
    params: Params

    def init(self) -> PyTree:
        """Return the part's first state."""
        return self.part.init(self.params)

    def step(self, state: PyTree, shown: Shown, **current: Any) -> tuple[PyTree, Action]:
        """Take the part's step. `current` gives this round's values of any of its `params`."""
        return self.part.step(replace(self.params, **current), state, shown)


@dataclass(frozen=True, eq=False)
class Estimator(HasOptions):
    """Your own way from observations to θ̂ and its uncertainty, to give as a policy's `estimator`.

    Args:
        init: The function `init(params)`, which takes `EstimatorParams` and returns the state
            before any data. A state is any nesting of numbers and arrays.
        update: The function `update(params, state, row)`, which takes a `Row` and returns the
            state with that row added.
        fit: The function `fit(params, state, features)`, which returns the `Fit` for a round that
            has these features. It must be finite before any data too.
        options: The names and defaults of its options, which it reads as `params.<name>`.
        forget: An optional function `forget(params, state, kept)`, which returns the state with
            the weight of every row multiplied by `kept`. The option `forgetting` needs it.
        fold: An optional function `fold(params, state)`, which is called every 64 rounds and
            returns a state with the same fit. It can correct running sums for rounding.

    Example:
        >>> import jax.numpy as jnp
        >>> import npg_jax
        >>> def init(params: npg_jax.EstimatorParams):
        ...     return params.ridge_matrix(), jnp.zeros(params.feature_count + 2)
        >>> def update(params: npg_jax.EstimatorParams, state, row: npg_jax.Row):
        ...     (matrix, moments), x, weight = state, row.regressors, row.weight
        ...     return matrix + weight * jnp.outer(x, x), moments + weight * x * row.reading
        >>> def fit(params: npg_jax.EstimatorParams, state, features):
        ...     return npg_jax.Fit.solve(*state, features)
        >>> policy = {"name": "thompson", "estimator": npg_jax.Estimator(init, update, fit)}
        >>> game = npg_jax.make_game(policy, theta0=73, theta1=7, sigma=3.2, kappa=1)
    """

    init: Callable[..., PyTree]
    update: Callable[..., PyTree]
    fit: Callable[..., Fit]
    options: Mapping[str, Any] | type[Params] = field(default_factory=dict)
    forget: Callable[..., PyTree] | None = None
    fold: Callable[..., PyTree] | None = None

    def bind(self, known: Mapping[str, object], options: Mapping[str, object]) -> "BoundEstimator":
        """Give the estimator its `params`, from what the players know and the policy's options."""
        return BoundEstimator(self, self._params(known, options, OwnEstimatorParams))


@dataclass(frozen=True)
class BoundEstimator:
    """An estimator together with its `params`.

    A built-in estimator must itself ignore a row that does not enter, and give every field of its
    `Fit` but `sigma`. `own_estimator.py` does both for a user's.
    """

    part: Estimator
    params: EstimatorParams

    def init(self) -> PyTree:
        """Return the state before any data."""
        return self.part.init(self.params)

    def update(self, state: PyTree, row: Row, **current: Any) -> PyTree:
        """Add a row. `current` gives this round's values of any of the `params`."""
        return self.part.update(replace(self.params, **current), state, row)

    def fit(self, state: PyTree, features: Sequence[Array]) -> Fit:
        """Return the estimate of the demand line in a round that has these features."""
        return self.part.fit(self.params, state, features)

    def forget(self, state: PyTree, kept: Real) -> PyTree:
        """Multiply the weight of every row so far by `kept`."""
        return self.part.forget(self.params, state, kept) if self.part.forget else state

    def fold(self, state: PyTree) -> PyTree:
        """Return a state with the same fit, whose running sums are folded to keep their digits."""
        return self.part.fold(self.params, state) if self.part.fold else state


class Belief(Part[Evidence, tuple[Real, Real] | BelievedDemand]):
    """Your own way to turn evidence into a demand curve, to give as a policy's `belief`.

    Args:
        init: The function `init(params)`, which takes `Params` and returns the first state. A
            state is any nesting of numbers and arrays.
        step: The function `step(params, state, evidence)`, which takes `Evidence` and returns
            `(state, (theta0, theta1))`. Both players then act on that curve.
        options: The names and defaults of its options, which it reads as `params.<name>`.

    Example:
        >>> import npg_jax
        >>> def shade(params: npg_jax.Params, state, evidence: npg_jax.Evidence):
        ...     estimate = evidence.estimate
        ...     return state, (params.share * estimate.theta0, estimate.theta1)
        >>> wary = npg_jax.Belief(lambda params: (), shade, options={"share": 0.95})
        >>> policy = {"name": "wary", "belief": wary}
        >>> game = npg_jax.make_game(policy, theta0=73, theta1=7, sigma=3.2, kappa=1)
    """


class Leader(Part[View, Posting]):
    """Your own supplier, to give as a policy's `leader`.

    Args:
        init: The function `init(params)`, which takes `Params` and returns the first state. A
            state is any nesting of numbers and arrays.
        step: The function `step(params, state, view)`, which takes a `View` and returns
            `(state, wholesale_price)`. Both are ignored during the opening. To choose a contract
            of `params.menu`, it returns `(state, (wholesale_price, index))`.
        options: The names and defaults of its options, which it reads as `params.<name>`.

    Example:
        >>> import npg_jax
        >>> def step(params: npg_jax.Params, state, view: npg_jax.View):
        ...     return state, params.share * view.belief.choke_price
        >>> simple = npg_jax.Leader(lambda params: (), step, options={"share": 0.45})
        >>> policy = {"name": "simple", "leader": simple}
        >>> game = npg_jax.make_game(policy, theta0=73, theta1=7, sigma=3.2, kappa=1)
    """


class Follower(Part[Offer, tuple[Real, Real] | Response]):
    """Your own retailer, to give as a policy's `follower`.

    Args:
        init: The function `init(params)`, which takes `Params` and returns the first state. A
            state is any nesting of numbers and arrays.
        step: The function `step(params, state, offer)`, which takes an `Offer` and returns
            `(state, (retail_price, order))`. Both are ignored during the opening.
        options: The names and defaults of its options, which it reads as `params.<name>`.

    Example:
        >>> import npg_jax
        >>> def step(params: npg_jax.Params, state, offer: npg_jax.Offer):
        ...     price, order = offer.best_response
        ...     return state, (price, 0.9 * order)
        >>> policy = {"name": "timid", "follower": npg_jax.Follower(lambda params: (), step)}
        >>> game = npg_jax.make_game(policy, theta0=73, theta1=7, sigma=3.2, kappa=1)
    """


@dataclass(frozen=True, eq=False)
class FollowerList(HasOptions):
    """A follower for each of several retailers. An option has one value for all who declare it."""

    members: tuple[Follower, ...]

    @classmethod
    def of(cls, members: Sequence[Follower]) -> "FollowerList":
        """Return the list, with the traits that shared code asks of a policy's follower."""
        of_any = ("is_private", "is_seated", "needs_ellipse")
        traits: Any = {name: any(getattr(x.traits, name) for x in members) for name in of_any}
        return cls(tuple(members), traits=Traits(**traits))

    @property
    def is_own(self) -> bool:
        """Whether any of the followers is a user's own."""
        return any(member.is_own for member in self.members)

    @property
    def declared_options(self) -> Mapping[str, Option]:
        """The options of all the followers, by name."""
        return {name: x for member in self.members for name, x in member.declared_options.items()}


NoState: TypeAlias = tuple[()]


def stateless(params: Params) -> NoState:
    """Return an empty state. This is the `init` of a part that remembers nothing."""
    return ()


def as_vector(features: Sequence[Array]) -> Array:
    """Return the features as one array, which is how parts and metrics are shown them."""
    return jnp.stack(features) if features else jnp.zeros(0)

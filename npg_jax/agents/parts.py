"""What a policy is made of, and what each part is shown."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.estimator import Estimate
from npg_jax.agents.params import OwnParams, Params
from npg_jax.agents.regions import Ball, Ellipse
from npg_jax.market.demand import Curve
from npg_jax.market.market import Answer, Trade
from npg_jax.market.options import Option, declared, filled
from npg_jax.numerics.arrays import Real
from npg_jax.numerics.draws import Draws


class Evidence(NamedTuple):
    """What a belief is formed from."""

    round: Array
    estimate: Estimate
    last: Trade
    random: Draws
    features: Array
    log_volume: Real
    """ln det V, less that before any data."""


class BelievedDemand(NamedTuple):
    """A belief's verdict: the curve to act on, and the confidence set around the estimate."""

    curve: Curve
    confidence_set: Ball | Ellipse


class Response(NamedTuple):
    """The follower's answer, and the curve that he acted on."""

    retail_price: Real
    order: Real
    curve: Curve


class View(NamedTuple):
    """What a leader chooses from."""

    turn: Array
    """1 in the first round after the opening."""
    last: Trade
    viable_price: Array
    """The opening's last retail price, at which demand had fallen away."""
    belief: Curve
    anticipate: Callable[[Real], Response]
    """The follower's answer to a wholesale price, were he to share her belief."""
    random: Draws
    features: Array


class Offer(NamedTuple):
    """What a follower answers."""

    wholesale_price: Real
    belief: Curve
    confidence_set: Ball | Ellipse
    best_response: Answer
    """What the rule that the leader assumes of him would do, under his belief."""
    turn: Array
    last: Trade
    random: Draws
    features: Array


def vector(features: Sequence[Array]) -> Array:
    return jnp.stack(features) if features else jnp.zeros(0)


Seen = TypeVar("Seen")
Action = TypeVar("Action")


@dataclass(frozen=True, eq=False)
class Part(Generic[Seen, Action]):
    """Two pure functions of one trial, over a state that is any pytree of arrays."""

    init: Callable[[Any], Any]
    step: Callable[[Any, Any, Seen], tuple[Any, Action]]
    options: Mapping[str, Any] | type[Params] = field(default_factory=dict)
    """A user gives names and defaults. A built-in part gives the `Params` that declares them."""

    @property
    def is_own(self) -> bool:
        """Whether it is a user's."""
        return not isinstance(self.options, type)

    @property
    def declared_options(self) -> Mapping[str, Option]:
        return declared(self.options) if isinstance(self.options, type) else self.options

    def bind(self, known: Mapping[str, Any], options: Mapping[str, Any]) -> "Bound[Seen, Action]":
        """If a user's option has the name of something known, only the part with it sees it."""
        if isinstance(self.options, type):
            return Bound(self, filled(self.options, {**options, **known}))
        shown = {
            name: x for name, x in options.items() if name in self.options or name not in known
        }
        return Bound(self, filled(OwnParams, {**options, **known, "options": shown}))


@dataclass(frozen=True)
class Bound(Generic[Seen, Action]):
    """A part with its `params`."""

    part: Part[Seen, Action]
    params: Params

    def knowing(self, **current: Any) -> "Bound[Seen, Action]":
        return Bound(self.part, self.params.knowing(**current))

    def init(self) -> Any:
        return self.part.init(self.params)

    def step(self, state: Any, seen: Seen) -> tuple[Any, Action]:
        return self.part.step(self.params, state, seen)


class Belief(Part[Evidence, tuple[Real, Real] | BelievedDemand]):
    """A way to turn evidence into a demand curve, as two pure functions of one trial.

    `init(params)` returns its state, and `step(params, state, evidence)` the next state and
    `(theta0, theta1)`. `options` maps names to defaults, which both read as `params.<name>`.
    """


class Leader(Part[View, Real]):
    """A supplier, as two pure functions of one trial.

    `init(params)` returns her state, and `step(params, state, view)` the next state and a
    wholesale price. `options` maps names to defaults, which both read as `params.<name>`.
    """


class SelfPausingLeader(Leader):
    """A leader whose state is too large to copy, so she herself ignores turns below 1."""


class Follower(Part[Offer, tuple[Real, Real] | Response]):
    """A retailer, as two pure functions of one trial.

    `init(params)` returns his state, and `step(params, state, offer)` the next state and
    `(retail_price, order)`. `options` maps names to defaults, which both read as `params.<name>`.
    """


NoState: TypeAlias = tuple[()]


def stateless(params: Params) -> NoState:
    """The `init` of a part that remembers nothing."""
    return ()

"""What a policy is made of, and what each part is shown."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

from npg_jax.agents.estimator import Estimate
from npg_jax.agents.regions import Ball, Ellipse
from npg_jax.market.demand import Curve
from npg_jax.numerics.arrays import Array
from npg_jax.numerics.draws import Draws
from npg_jax.options import Option

Params: TypeAlias = SimpleNamespace
"""The policy's options, and what the players know of the game: `demand`, `sigma`, `kappa`,
`price_max` and `grid_step`."""


class Trade(NamedTuple):
    """What both players see of a round."""

    wholesale_price: Array
    retail_price: Array
    order: Array
    demand: Array

    @property
    def leader_reward(self) -> Array:
        return self.wholesale_price * self.order


class Evidence(NamedTuple):
    """What a belief is formed from."""

    round: Array
    estimate: Estimate
    last: Trade
    random: Draws


class Outlook(NamedTuple):
    """A belief's verdict: the curve to act on, and the confidence set around the estimate."""

    curve: Curve
    region: Ball | Ellipse


class Response(NamedTuple):
    """The follower's answer, and the curve that he acted on."""

    retail_price: Array
    order: Array
    curve: Curve


class View(NamedTuple):
    """What a leader chooses from."""

    turn: Array
    """1 in the first round after the opening."""
    last: Trade
    viable_price: Array
    """The opening's last retail price, at which demand had fallen away."""
    belief: Curve
    anticipate: Callable[[Array], Response]
    """The follower's answer to a wholesale price, were he to share her belief."""
    random: Draws


def stateless(params: Params) -> tuple[()]:
    """The `init` of a part that remembers nothing."""
    return ()


@dataclass(frozen=True, eq=False)
class Leader:
    """A supplier, as two pure functions of one trial.

    `init(params)` returns her state, and `step(params, state, view)` the next state and a
    wholesale price. `options` maps names to defaults, which both read as `params.<name>`.
    """

    init: Callable[[Params], Any]
    step: Callable[[Params, Any, View], tuple[Any, Array]]
    options: Mapping[str, Any] = field(default_factory=dict)


class SelfPausingLeader(Leader):
    """A leader whose state is too large to copy, so she herself ignores turns below 1."""


@dataclass(frozen=True, eq=False)
class Belief:
    """A way to turn evidence into a demand curve, as two pure functions of one trial.

    `init(params)` returns its state, and `step(params, state, evidence)` the next state and
    `(theta0, theta1)`. `options` maps names to defaults, which both read as `params.<name>`.
    """

    init: Callable[[Params], Any]
    step: Callable[[Params, Any, Evidence], tuple[Any, Any]]
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Follower:
    """A retailer: `respond(params, random, outlook, wholesale_price)`."""

    respond: Callable[[Params, Draws, Outlook, Array], Response]
    options: Mapping[str, Option] = field(default_factory=dict)

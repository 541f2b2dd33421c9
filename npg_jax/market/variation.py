"""Priors and drift, as a scenario declares them: how its market differs by trial and by round.

A *prior* gives each trial its own θ0, θ1 or σ. A *drift* is a list of changes, each of which
multiplies θ0, θ1 or both by a factor that depends on the round. `moving.py` works out each round's
market from these declarations. This module imports nothing heavy.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from npg_jax.market.options import Option

if TYPE_CHECKING:
    from npg_jax.numerics.arrays import PyTree, Real

PRIOR_KEYS = ("theta0", "theta1", "sigma")
"""The keys of a scenario that can have a prior."""
PRIOR_KINDS = ("uniform", "log_uniform")
WIDEST_WALK = 2.0
"""A random walk's factor stays between this and its reciprocal."""

Factors: TypeAlias = tuple[float, float]
"""The numbers by which θ0 and θ1 are multiplied."""


class Prior(NamedTuple):
    """The distribution from which each trial draws one of the `PRIOR_KEYS`."""

    key: str
    kind: str
    low: "Real"
    high: "Real"

    def quantile(self, share: "Real") -> "Real":
        """Return the value that this share of the trials fall below."""
        if self.kind == "uniform":
            return self.low + share * (self.high - self.low)
        return self.low * (self.high / self.low) ** share


@dataclass(frozen=True, eq=False)
class Drift:
    """Your own way for demand to move, to give as the `kind` of an entry of a scenario's `drift`.

    Args:
        init: The function `init(params)`, which returns the first state. A state is any nesting of
            numbers and arrays.
        step: The function `step(params, state, view)`, which takes a `DriftView` and returns
            `(state, (factor0, factor1))`. It is called before each round, whose θ0 and θ1 are then
            the trial's own, multiplied by these factors.
        options: The names and defaults of its options, which it reads as `params.<name>`.

    Example:
        >>> import npg_jax
        >>> def fade(params, state, view: npg_jax.DriftView):
        ...     return state, (0.5 + 0.5 * params.kept ** view.round.astype(float), 1.0)
        >>> fading = npg_jax.Drift(lambda params: (), fade, options={"kept": 0.999})
        >>> drift = [{"kind": fading, "kept": 0.99}]
        >>> game = npg_jax.make_game(theta0=73, theta1=7, sigma=3.2, kappa=1, drift=drift)
    """

    init: Callable[..., "PyTree"] = field(repr=False)
    step: Callable[..., tuple["PyTree", tuple["Real", "Real"]]] = field(repr=False)
    options: Mapping[str, Any] = field(default_factory=dict)


def _for_both(meaning: str, **limits: Any) -> dict[str, Option]:
    return {key: Option(**limits, meaning=meaning.format(key)) for key in ("theta0", "theta1")}


KEYS_BY_DRIFT_KIND: dict[str, dict[str, Option]] = {
    "jump": {
        "at": Option(low=1, high=10**8, whole=True, meaning="The first round after the jump."),
        **_for_both("The factor on `{}` from that round on.", default=1.0, low=1e-6, high=1e6),
    },
    "cycle": {
        "period": Option(low=1, high=1e9, meaning="The number of rounds in one cycle."),
        **_for_both(
            "In round t, `{}` is multiplied by 1 plus this times sin(2πt/period).",
            default=0.0,
            low=-0.999,
            high=0.999,
            is_share=True,
        ),
    },
    "walk": _for_both(
        "The standard deviation of each round's step in the logarithm of the factor on `{}`.",
        default=0.0,
        low=0,
        high=1,
    ),
}
"""The keys of each built-in kind of change. At its default, a key leaves its parameter alone."""


class ChangeStructure(NamedTuple):
    """The part of a change that decides the compiled code."""

    kind: str | Drift
    traced: tuple[str, ...]
    """The names of the numbers that are traced."""
    static: tuple[tuple[str, int], ...]
    """The options of a user's drift that are whole numbers."""


class Change(NamedTuple):
    """One entry of a scenario's `drift`."""

    kind: str | Drift
    numbers: tuple[tuple[str, Any], ...]
    """The entry's other keys. A built-in kind has `theta0` and `theta1` only if they were given."""
    code: str | None = None
    """A digest of the user's code, or None if the kind is built in."""

    @property
    def structure(self) -> ChangeStructure:
        """The part of the change that decides the compiled code."""
        options = self.kind.options if isinstance(self.kind, Drift) else {}
        static = {name: x for name, x in self.numbers if name in options and options[name].static}
        traced = tuple(name for name, _ in self.numbers if name not in static)
        return ChangeStructure(self.kind, traced, tuple(static.items()))

    def pair(self, default: float) -> Factors:
        """Return the numbers that a built-in change has for θ0 and for θ1."""
        numbers = dict(self.numbers)
        return numbers.get("theta0", default), numbers.get("theta1", default)


class VariationStructure(NamedTuple):
    """The part of a scenario's priors and drift that decides the compiled code."""

    priors: tuple[tuple[str, str], ...]
    """The key and the kind of each prior."""
    changes: tuple[ChangeStructure, ...]

    @property
    def has_own_code(self) -> bool:
        """Whether any change is a user's own."""
        return any(isinstance(change.kind, Drift) for change in self.changes)


class VariationValues(NamedTuple):
    """The numbers of a scenario's priors and drift, which are traced."""

    theta0: "Real"
    """The scenario's own θ0, which the drift multiplies."""
    centre: "Real"
    """What the features add to θ0 when each is at its centre. The drift leaves this alone."""
    bounds: tuple[tuple["Real", "Real"], ...]
    """The lowest and the highest value of each prior."""
    changes: tuple[dict[str, "Real"], ...]


def extreme_factors(drift: Sequence[Change], own: Iterable[list[Factors]]) -> list[Factors]:
    """List the most extreme factors that a drift can reach, so that their markets can be checked.

    The jumps are followed in their order. Walks, and cycles of different periods, are taken to meet
    at their extremes sooner or later.

    Args:
        drift: The changes.
        own: The factors that each of the user's own changes was seen to give.
    """
    jumps = [(dict(x.numbers)["at"], x.pair(1.0)) for x in drift if x.kind == "jump"]
    periods = {dict(x.numbers)["period"] for x in drift if x.kind == "cycle"}
    starts = {0, *(at for at, _ in jumps)}
    choices = [[_product(pair for at, pair in jumps if at <= start) for start in starts], *own]
    for period in periods:
        sizes = [
            x.pair(0.0) for x in drift if x.kind == "cycle" and ("period", period) in x.numbers
        ]
        sines = [step / 8 for step in range(-8, 9)]
        choices.append([_product((1 + s * a, 1 + s * b) for a, b in sizes) for s in sines])
    for change in (x for x in drift if x.kind == "walk"):
        ends = [(1 / WIDEST_WALK, WIDEST_WALK) if size else (1.0,) for size in change.pair(0.0)]
        choices.append(list(itertools.product(ends[0], ends[1])))
    reached = [(1.0, 1.0)]
    for pairs in choices:
        reached = _outermost([_product(two) for two in itertools.product(reached, pairs)])
    return reached


def _product(pairs: Iterable[Factors]) -> Factors:
    listed = list(pairs)
    return math.prod(a for a, _ in listed), math.prod(b for _, b in listed)


def _outermost(pairs: list[Factors]) -> list[Factors]:
    """Keep the pairs with the highest and the lowest θ0, θ1, and θ0/θ1."""
    measures: list[Callable[[Factors], float]] = [
        lambda pair: pair[0] / pair[1],
        lambda pair: pair[0],
        lambda pair: pair[1],
    ]
    return list(dict.fromkeys(end(pairs, key=key) for key in measures for end in (max, min)))

"""A scenario's priors and its key `drift`: loading them, and refusing those that go too far.

`scenarios.resolve` calls this module. Every market that a trial could meet must be one that a
scenario could name, so the most extreme ones are put through the usual checks before any play.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from npg_jax.config import values
from npg_jax.config.documents import ConfigValue, InvalidKeyError, blame
from npg_jax.config.markets import check_market
from npg_jax.engine.compiling import UNOPTIMISED, known_options
from npg_jax.engine.game import seed_words
from npg_jax.market.moving import MarketState, Variation
from npg_jax.market.options import Option
from npg_jax.market.scenario import Scenario
from npg_jax.market.truth import MarketStructure
from npg_jax.market.variation import (
    KEYS_BY_DRIFT_KIND,
    PRIOR_KEYS,
    Change,
    Drift,
    Factors,
    Prior,
    VariationStructure,
    VariationValues,
    extreme_factors,
)
from npg_jax.numerics.draws import RoundId
from npg_jax.numerics.jax_internals import outside_any_trace
from npg_jax.plugins import own_parts

MOST_CHANGES = 100
DRIFT_KIND = Option(
    choices=tuple(KEYS_BY_DRIFT_KIND),
    takes_code=True,
    meaning="How demand moves, or your own `Drift` as `file.py:name`.",
)
_SAMPLED_TRIALS, _MOST_SAMPLED_ROUNDS = 64, 20_000  # Of a user's drift, to see how far it goes.


def priors_among(keys: Mapping[str, ConfigValue]) -> tuple[Prior, ...]:
    """Return the priors among a scenario's checked keys."""
    given = {key: keys[key] for key in PRIOR_KEYS if isinstance(keys.get(key), dict)}
    return tuple(Prior(key, kind, *ends) for key, x in given.items() for kind, ends in x.items())


class LoadedChange(NamedTuple):
    """An entry of `drift`, with its keys checked and any code of the user's loaded."""

    change: Change
    options: Mapping[str, Option]
    """The declaration of each of the change's numbers."""
    resolved: dict[str, ConfigValue]
    """The entry as a stored config has it."""


def as_entries(given: object) -> list[Mapping[str, object]]:
    """Spell the value of `drift` as a list of mappings. One entry, or one kind, may stand alone."""
    listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
    return [entry if isinstance(entry, Mapping) else {"kind": entry} for entry in listed]


class DriftLoader:
    """Loads each of the user's drifts once, so that scenarios which share it share a kernel."""

    def __init__(self, folder: Path):
        self._folder = folder
        self._loaded: dict[str, own_parts.LoadedCode[Drift]] = {}

    def load(self, given: object) -> list[LoadedChange]:
        """Check the value of a scenario's key `drift`."""
        entries, changes = as_entries(given), []
        if len(entries) > MOST_CHANGES:
            raise ValueError(f"has {len(entries)} entries, past the limit of {MOST_CHANGES}.")
        for index, entry in enumerate(entries):
            with blame(index):
                kind = values.check_key(entry, "kind", DRIFT_KIND)
                given = {key: x for key, x in entry.items() if key != "kind"}
                load = self._own if values.is_code(kind) else _built_in
                changes.append(load(kind, given))
        return changes

    def _own(self, kind: object, given: Mapping[str, object]) -> LoadedChange:
        key = kind if isinstance(kind, str) else f"object {id(kind)}"
        if key not in self._loaded:
            with blame("kind"):
                self._loaded[key] = own_parts.load_drift(kind, self._folder)
        drift, digest, reference = self._loaded[key]
        numbers = values.check_mapping(given, drift.options, "is no option of your drift.")
        change = Change(drift, tuple(numbers.items()), digest)
        return LoadedChange(change, drift.options, {"kind": reference, **numbers})


def _built_in(kind: str, given: Mapping[str, object]) -> LoadedChange:
    declared = KEYS_BY_DRIFT_KIND[kind]
    checked = values.check_mapping(given, declared, f"is no key of a {kind}.")
    if not given.keys() & {"theta0", "theta1"}:
        raise ValueError(f"this {kind} moves nothing. Give it theta0, theta1 or both.")
    numbers = {key: x for key, x in checked.items() if key in given}
    options = {key: declared[key] for key in numbers}
    return LoadedChange(Change(kind, tuple(numbers.items())), options, {"kind": kind, **numbers})


def check_every_market(
    structure: MarketStructure, scenario: Scenario, horizon: int, seed: int
) -> None:
    """Refuse a scenario if its priors or its drift could reach a market that cannot be played."""
    if not structure.variation:
        check_market(structure, scenario)
        return
    ends = {key: (getattr(scenario, key),) * 2 for key in PRIOR_KEYS}
    ends |= {prior.key: (prior.high, prior.low) for prior in scenario.priors}
    # More noise can make a market meaningless, and less cannot.
    corners = dict.fromkeys(itertools.product(ends["theta0"], ends["theta1"], ends["sigma"][:1]))
    for theta0, theta1, sigma in corners:
        start = replace(scenario, theta0=theta0, theta1=theta1, sigma=sigma)
        try:
            check_market(structure, start)
        except InvalidKeyError as fault:
            keys = [prior.key for prior in scenario.priors]
            if not keys or not scenario.salvage <= scenario.cost < scenario.highest_price:
                check_market(structure, scenario)  # No narrower prior would mend this fault.
            key = fault.key if fault.key in keys else keys[0]
            raise InvalidKeyError((key,), _reached("prior", start, fault)) from None
    own = [_sampled(index, x, horizon, seed) for index, x in enumerate(scenario.drift) if x.code]
    for factors, (theta0, theta1, sigma) in itertools.product(
        extreme_factors(scenario.drift, own) if scenario.drift else [], corners
    ):
        moved = replace(
            scenario, theta0=factors[0] * theta0, theta1=factors[1] * theta1, sigma=sigma
        )
        try:
            check_market(structure, moved)
        except InvalidKeyError as fault:
            raise InvalidKeyError(("drift",), _reached("drift", moved, fault)) from None


def _reached(what: str, market: Scenario, fault: InvalidKeyError) -> str:
    numbers = ", ".join(f"{key} = {getattr(market, key):.4g}" for key in PRIOR_KEYS)
    subject = "" if fault.problem.startswith(("the ", "with ", "they ")) else f"{fault.key} "
    if fault.key == "features":
        subject = "with the features, "
    return f"the {what} can reach {numbers}. There {subject}{fault.problem} Or narrow the {what}."


def _sampled(index: int, change: Change, horizon: int, seed: int) -> list[Factors]:
    """Run a user's drift alone in a few trials, and return its most extreme factors."""
    structure, numbers = change.structure, dict(change.numbers)
    with outside_any_trace():
        run = _sampler(VariationStructure((), (structure,)), min(horizon, _MOST_SAMPLED_ROUNDS))
        traced = {name: jnp.asarray(numbers[name], float) for name in structure.traced}
        factor0, factor1 = (np.asarray(x, float).ravel() for x in run(traced, seed_words(seed)))
    if not (is_positive := (factor0 > 0) & (factor1 > 0)).all():
        first = is_positive.argmin()
        raise InvalidKeyError(
            ("drift", index),
            f"your drift gave the factors {factor0[first]:.4g} and {factor1[first]:.4g} in round "
            f"{first // _SAMPLED_TRIALS + 1}. Both must be finite and above 0, so clip them.",
        )
    measures = (factor0, factor1, factor0 / factor1)
    places = [find(x) for x in measures for find in (np.argmin, np.argmax)]
    return [(float(factor0[place]), float(factor1[place])) for place in places]


@lru_cache(maxsize=8)
def _sampler(structure: VariationStructure, rounds: int) -> jax.stages.Wrapped:
    """Return a function that gives a drift's two factors, with the axes (round, trial)."""

    def one_trial(traced: dict[str, Array], seed: Sequence[Array], trial: Array) -> object:
        variation = Variation(structure, VariationValues(1.0, 0.0, (), (dict(traced),)))
        key = (seed[0], seed[1])

        def step(state: MarketState, t: Array) -> tuple[MarketState, object]:
            state = variation.step(state, RoundId(key, trial, t))
            return state, state.factors

        numbers = jnp.arange(1, rounds + 1, dtype=jnp.int32)
        return jax.lax.scan(step, variation.init(key, trial), numbers)[1]

    trials = jnp.arange(_SAMPLED_TRIALS, dtype=jnp.uint32)
    every_trial = jax.vmap(one_trial, (None, None, 0), out_axes=1)
    options = known_options(UNOPTIMISED)
    return jax.jit(lambda traced, seed: every_trial(traced, seed, trials), compiler_options=options)

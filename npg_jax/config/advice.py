"""Warnings about a study that is allowed, but will probably not show what its author wants.

`planning.plan` adds these to the study as its last step, before any cell is played.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from npg_jax.agents.policies import POLICIES
from npg_jax.config.documents import ChangedKey
from npg_jax.config.game_study import GameCell, GameStudy
from npg_jax.config.grid import Grid, Settings
from npg_jax.config.markets import ROUNDING, curve_keys
from npg_jax.config.policies import ResolvedPolicy
from npg_jax.config.scenarios import ResolvedScenario
from npg_jax.errors import listing
from npg_jax.market import newsvendor
from npg_jax.market.demand import Rule
from npg_jax.market.equilibrium import best_wholesale_price
from npg_jax.market.families import EXPONENTIAL
from npg_jax.market.features import level_range
from npg_jax.market.noise import Proportional
from npg_jax.market.scenario import KEYS, Scenario, choke_price_name
from npg_jax.market.truth import MarketStructure
from npg_jax.store.names import OF_SCENARIO, ROLES

_RADIUS = math.sqrt(math.log(100) / 100)
"""The radius of LNPG's confidence ball in round 100, for each unit of κ."""
_HARMFUL_OPTIMISM = 0.45
"""At about this much optimism, the retailer's price passes the true choke price."""
_SUGGESTED_OPTIMISM = 0.05
_FEWEST_PRICES = 10
_MOST_CANCELLED = 1e3
"""If two terms are this many times as large as their sum, float32 keeps four digits of the sum."""


class _DemandLine:
    """A cell's market, approximated by the line from demand at price zero to the choke price."""

    def __init__(self, cell: GameCell):
        scenario = cell.values.scenario
        model, curve = cell.structure.market.on_host([scenario])
        self.is_log = cell.structure.market.demand is EXPONENTIAL
        self.choke_price = np.asarray(curve.choke_price).item()
        self.price_span = float(model.price_span(self.choke_price, scenario.cost))
        level = np.asarray(model.mean(curve, 0.0)).item()
        self.slope = scenario.theta1 if self.is_log else level / self.choke_price
        self._scale = math.sqrt(1 + len(scenario.features))

    def optimism(self, kappa: float) -> float:
        """Return how far the ball lifts the choke price in round 100, over the price span."""
        share = kappa * _RADIUS / self.slope
        if share >= 1:
            return math.inf
        if self.is_log:
            return share / (1 - share)
        choke = self.choke_price / self._scale
        lifted = math.tan(math.atan(choke) + math.asin(share / math.hypot(1, choke)))
        return (lifted - choke) * self._scale / self.price_span

    @property
    def suggested_kappa(self) -> float:
        """The κ that gives the suggested optimism, which is nearly proportional to a small κ."""
        tiny = 1e-6 * self.slope * min(self.price_span, 1)
        return tiny * _SUGGESTED_OPTIMISM / self.optimism(tiny)


def warnings(study: GameStudy) -> Iterator[str]:
    """Yield every warning about a study. This inspects the user's code, and so may refuse it."""
    cells = study.cells
    yield from _about_units([cell for cell in cells if not cell.structure.market.has_fixed_price])
    yield from _about_fixed_prices(cells)
    yield from _about_losses(cells)
    yield from _about_proportional_noise(cells)
    yield from _about_posted_prices(cells)
    yield from _about_competition(study)
    if cold := [cell for cell in cells if _starts_without_data(cell)]:
        has_choke_price = all(cell.structure.market.demand is not EXPONENTIAL for cell in cold)
        yield (
            f"With no opening and no history, {listing(cell.policy for cell in cold)} will start "
            f"{'above the choke price' if has_choke_price else 'at prices that sell little'}, and "
            "may never learn. Add `history: 10`, or an opening."
        )
    names = listing(cell.policy for cell in cells if cell.values.options["censoring"] == "ignore")
    if names and all(cell.values.scenario.observe == "demand" for cell in cells):
        yield f"`censoring` does nothing in {names}, because no scenario has `observe: sales`."
    yield from _about_late_jumps(study)
    if study.config.precision == "float32":
        yield from _about_distant_features(cells)
    if study.config.trials == 1:
        yield "One trial gives no standard error. It is stored as 0."
    yield from dict.fromkeys(text for x in study.inspections.values() for text in x.warnings)
    yield from _about_shared_options(study)
    yield from _about_unswept_settings(study)
    yield from _about_forgetting(study)
    yield from _about_own_kappa(study)
    for entry in study.policies.values():
        if (name := entry.references["name"].casefold()) in POLICIES and name != entry.base:
            yield (
                f"{entry.label} is LNPG with parts of your own, and not the built-in {name}. Add "
                f"`base: {name}` to build on that policy, or `base: lnpg` to keep this one."
            )


def about_changes(
    changes: Iterable[ChangedKey],
    scenarios: Sequence[ResolvedScenario],
    policies: Sequence[ResolvedPolicy],
    grid: Grid,
) -> Iterator[str]:
    """Warn of each key that was set for this run, and that another key overrides in every cell."""
    for change in changes:
        settings: Settings
        match change.path:
            case (str(name),) if name in KEYS:
                settings = [(name, KEYS[name])]
            case ("scenarios", int(index), *path) if path:
                name, settings = scenarios[index].setting_at(path), scenarios[index].sweepable
            case ("policies", int(index), str(name)):
                settings = policies[index].policy.options.items()
            case _:
                continue
        idle = f"{change.spelt(change.key)} changes no cell, because"
        if key := grid.keys_for(settings, of_scenario=change.path[0] != "policies").get(name):
            is_one_value = not isinstance(change.value, list | dict)  # It may be a prior.
            mend = change.spelt(f"grid.{key}") if is_one_value else f"grid.{key}"
            yield f"{idle} the grid sweeps {name}. Use {mend}."
        elif len(change.path) == 1 and all(name in scenario.given for scenario in scenarios):
            mend = change.spelt(f"scenarios.{scenarios[0].name}.{name}")
            others = ", and likewise for the others" if len(scenarios) > 1 else ""
            yield f"{idle} every scenario has its own {name}. Use {mend}{others}."


def _about_units(cells: Sequence[GameCell]) -> Iterator[str]:
    """Warn where κ, the ridge or the price grid does not suit the units of a market."""
    lines = {}  # Many cells share a market, whose line is worked out once.
    pairs = []
    for cell in cells:
        market = cell.structure.market, cell.values.scenario.market_key
        if market not in lines:
            lines[market] = _DemandLine(cell)
        pairs.append((cell, lines[market]))

    if bold := [(c, line) for c, line in pairs if line.optimism(_kappa(c)) > _HARMFUL_OPTIMISM]:
        first, line = bold[0]
        optimism = line.optimism(_kappa(first))
        scale = choke_price_name(first.values.scenario.demand)
        effect = "without bound" if optimism > 9 else f"by {optimism:.0%}"
        yield (
            f"kappa is too large for the units of {listing(cell.scenario for cell, _ in bold)}. In "
            f"{first.scenario} it still lifts the believed {scale} {effect} in round 100, so "
            f"the retailer prices far too high. Try kappa: {line.suggested_kappa:.1g}."
        )
    if names := listing(cell.scenario for cell, line in pairs if _ridge_is_too_large(cell, line)):
        yield (
            f"Prices are so small in {names} that the default ridge flattens the estimated line. "
            "Quote them in smaller units, or give the policies `ridge: 1e-12`."
        )
    if names := listing(cell.scenario for cell, line in pairs if _grid_is_coarse(cell, line)):
        yield (
            f"The price grid has under {_FEWEST_PRICES} points that sell in {names}, which will "
            "be most of the leader's regret. Raise grid_points."
        )


def _about_fixed_prices(cells: Sequence[GameCell]) -> Iterator[str]:
    """Warn where κ, which is added to the estimate of mean demand, is large beside that demand."""

    def optimism(cell: GameCell) -> float:
        model, curve = cell.structure.market.on_host([cell.values.scenario])
        mean = np.asarray(model.mean(curve, cell.values.scenario.highest_price)).item()
        return _kappa(cell) * _RADIUS / (1.0 if model is EXPONENTIAL else mean)

    fixed = (cell for cell in cells if cell.structure.market.has_fixed_price and _kappa(cell))
    if bold := [cell for cell in fixed if optimism(cell) > _HARMFUL_OPTIMISM]:
        suggested = _kappa(bold[0]) * _SUGGESTED_OPTIMISM / optimism(bold[0])
        yield (
            f"kappa is too large for the units of {listing(cell.scenario for cell in bold)}, so "
            f"the retailer orders far too much. In {bold[0].scenario}, try kappa: {suggested:.1g}."
        )


def _about_losses(cells: Sequence[GameCell]) -> Iterator[str]:
    """Warn where a shortage penalty leaves the retailer with a loss at the equilibrium."""
    groups: dict[tuple[MarketStructure, Rule, object], dict[object, GameCell]] = {}
    for cell in (cell for cell in cells if cell.values.scenario.shortage):
        kind = cell.structure.market, cell.structure.follower_rule, cell.values.scenario.other_noise
        group = groups.setdefault(kind, {})
        group[cell.scenario, cell.values.scenario.market_key] = cell
    losing: list[GameCell] = []
    for (market, rule, _), group in groups.items():
        distinct = list(group.values())
        for some in (distinct[start : start + 16] for start in range(0, len(distinct), 16)):
            model, curves = market.on_host([cell.values.scenario for cell in some])
            best = best_wholesale_price(model, rule, curves)
            loss = -newsvendor.follower_profit(model, rule, curves, best)
            is_loss = loss > ROUNDING * newsvendor.leader_profit(model, rule, curves, best)
            losing += itertools.compress(some, np.ravel(is_loss))
    if losing:
        lowest = min(losing, key=lambda cell: cell.values.scenario.shortage)
        yield (
            f"The retailer loses money at the equilibrium of {listing(x.scenario for x in losing)}"
            f", as with shortage {lowest.values.scenario.shortage:g} in {lowest.scenario}. He "
            "would not take part, though here he plays on. Lower `shortage`."
        )


def _about_proportional_noise(cells: Sequence[GameCell]) -> Iterator[str]:
    """Warn where `sigma` is so large a coefficient of variation that it may be meant in units."""

    def is_often_negative(scenario: Scenario) -> bool:
        noise = scenario.other_noise and scenario.other_noise.noise
        return isinstance(noise, Proportional) and bool(noise.quantile(1.0, scenario.sigma, -1) < 0)

    if names := listing(x.scenario for x in cells if is_often_negative(x.values.scenario)):
        yield (
            f"Demand is negative in over 15% of the rounds of {names}. Under proportional noise, "
            "sigma is a share of mean demand, such as 0.2. Lower it."
        )


def _about_posted_prices(cells: Sequence[GameCell]) -> Iterator[str]:
    """Warn of the first `posted_price` that is not allowed, or at which nothing sells."""
    for cell in (cell for cell in cells if cell.structure.policy.leader.traits.posts_one_price):
        scenario, price = cell.values.scenario, cell.values.options["posted_price"]
        low, high = (
            (1 - scenario.revenue_share) * x for x in (scenario.cost, scenario.highest_price)
        )
        if not low <= price <= high:
            yield (
                f"In {cell.scenario} the wholesale price must be from {low:g} to {high:g}, so "
                f"{cell.policy} posts the nearer of those, and not {price:g}. Change posted_price."
            )
            return
        if scenario.demand == "linear" and not (scenario.varies or scenario.features):
            choke_price = (1 - scenario.revenue_share) * scenario.theta0 / scenario.theta1
            if price >= choke_price:
                yield (
                    f"Nothing sells in {cell.scenario} at a posted_price of {price:g}. Keep it "
                    f"below {choke_price:.4g}."
                )
                return


def _about_competition(study: GameStudy) -> Iterator[str]:
    """Warn of settings for several retailers that change nothing, or leave too few rounds."""
    kernels = [cell for cell in study.kernels.values() if isinstance(cell, GameCell)]
    if all(cell.values.scenario.retailers == 1 for cell in kernels):
        for key in ("rivals", "deviate_at"):
            used = (x for x in kernels if x.structure.policy.choice(key, x.values.options))
            if names := listing(cell.policy for cell in used):
                yield f"`{key}` does nothing in {names}, as no scenario has several `retailers`."
    played = {cell.scenario for cell in study.cells if cell.values.scenario.substitution}
    swept = {} if _users_of("substitution", study) else study.axes
    given = (x for x in study.scenarios.values() if x.keys_at(swept).get("substitution"))
    if names := listing(x.name for x in given if x.name not in played):
        yield f"`substitution` does nothing in {names}, without several `retailers` on a line."
    horizon = study.config.horizon  # A study of one round stands for a single game.
    if names := listing(x.policy for x in kernels if x.structure.forced_round >= horizon > 1):
        yield f"The deviation of {names} leaves no round for an answer. Lower `deviate_at`."
    if horizon > 1 and (names := listing(x.policy for x in study.cells if _explores(x, horizon))):
        yield (
            f"The Q-learners of {names} still make over a tenth of their choices at random in the "
            f"last round. Raise the horizon, or try beta: {8 / horizon:.1g}."
        )
    for cell in {cell.policy: cell for cell in kernels}.values():
        listed, followers = cell.entry.borrowed.get("follower"), cell.structure.policy.followers()
        if isinstance(listed, list) and len({*listed}) > len({*followers}):
            yield (
                f"Some retailers of {cell.policy} have different names, but play alike. A list "
                "takes only each policy's follower, and all of them have this entry's belief."
            )


def _explores(cell: GameCell, t: int) -> bool:
    has_q_learner = any(x.traits.chooses_only_price for x in cell.structure.policy.followers())
    return has_q_learner and math.exp(-cell.values.options["beta"] * t) > 0.1


def _kappa(cell: GameCell) -> float:
    """Return the larger of the two players' κ, or 0 if their belief does not use κ."""
    scenario, options = cell.values
    if not cell.structure.policy.belief.traits.uses_kappa:
        return 0.0
    is_unequal = cell.structure.policy.unequal
    return max(options["leader_kappa"], options["follower_kappa"]) if is_unequal else scenario.kappa


def _ridge_is_too_large(cell: GameCell, line: _DemandLine) -> bool:
    policy, ridge = cell.structure.policy, cell.values.options["ridge"]
    is_exposed = not (policy.belief.traits.is_told_truth or policy.belief.traits.is_unit_free)
    return is_exposed and policy.options["ridge"].default == ridge > 0.02 * line.price_span**2


def _grid_is_coarse(cell: GameCell, line: _DemandLine) -> bool:
    scenario = cell.values.scenario
    step = (scenario.grid_step or 0.0) / (1 - scenario.revenue_share)
    return (
        cell.structure.policy.leader.traits.uses_price_grid
        and line.price_span < _FEWEST_PRICES * step
    )


def _starts_without_data(cell: GameCell) -> bool:
    """Tell whether a built-in retailer must set a price before his estimate is determined."""
    policy, options = cell.structure.policy, cell.values.options
    is_exposed = not (
        policy.belief.traits.is_told_truth or policy.belief.is_own or policy.follower.is_own
    )
    is_exposed &= not all(follower.traits.chooses_only_price for follower in policy.followers())
    is_exposed &= not policy.choice("informed_follower", options)
    is_exposed &= not policy.estimator.is_own  # It may start from a prior.
    history = options.get("follower_history", options["history"])
    too_few = history < 2 + len(cell.values.scenario.features)
    is_exposed &= not cell.structure.market.has_fixed_price
    return is_exposed and options["opening"] == "none" and too_few


def _about_forgetting(study: GameStudy) -> Iterator[str]:
    """Warn where the built-in option `forgetting` is given, and does not change a policy's play."""
    entries = study.policies.values()
    oracles = [x for x in entries if x.policy.belief.traits.is_told_truth and x.policy.can_forget]
    if names := listing(x.label for x in oracles if x.given.get("forgetting", 1) != 1):
        yield f"`forgetting` does nothing in {names}, whose players are told the true curve."
    is_swept = "forgetting" in study.axes and not _users_of("forgetting", study)
    if is_swept and (names := listing(x.label for x in entries if not x.policy.estimator.forget)):
        yield f"grid.forgetting does nothing in {names}, whose estimator has no function `forget`."


def _about_own_kappa(study: GameStudy) -> Iterator[str]:
    """Warn where a policy's own κ overrides the grid's, or no part of the policy reads it."""
    entries = [cell.entry for cell in study.cells if cell.entry.kappa is not None]
    is_swept = {"kappa", f"{OF_SCENARIO}kappa"} & study.axes.keys()
    if is_swept and (names := listing(entry.label for entry in entries)):
        yield f"grid.kappa does nothing in {names}, whose own `kappa` overrides it. Remove that."
    readers = {x.label for x in entries if x.code or x.policy.belief.traits.uses_kappa}
    if names := listing(entry.label for entry in entries if entry.label not in readers):
        yield f"`kappa` does nothing in {names}, whose belief has no confidence ball."


def _users_of(name: str, study: GameStudy) -> dict[str, str]:
    """Map each policy or scenario whose own code has an option of this name to that code's role."""
    entries = (cell.entry for cell in study.kernels.values() if isinstance(cell, GameCell))
    parts = ((x.label, role, getattr(x.policy, role)) for x in entries for role in ROLES)
    users = {label: role for label, role, x in parts if x.is_own and name in x.declared_options}
    for scenario in study.scenarios.values():
        if any(x.digest and name in curve_keys(x.demand) for x in scenario.demands.values()):
            users[scenario.name] = "demand"
    return users


def _about_unswept_settings(study: GameStudy) -> Iterator[str]:
    """Warn where a key of the grid goes to a user's option, and not to the built-in setting."""
    for name in study.axes:
        if not (users := _users_of(name, study)):
            continue
        sweeps = f"grid.{name} sweeps your {next(iter(users.values()))}'s option"
        if name in KEYS and OF_SCENARIO + name not in study.axes:
            spelling = f"replace {name} by {OF_SCENARIO}{name} in the grid"
            mend = "rename the option" if "demand" in users.values() else spelling
            yield (
                f"{sweeps} in {listing(map(repr, users))}. The market's own {name} is therefore "
                f"the same at every point. To sweep that, {mend}."
            )
        declared = {x.label: x.policy.options.get(name) for x in study.policies.values()}
        if names := listing(label for label, x in declared.items() if x and x.gives_way):
            yield f"{sweeps}, and does nothing in {names}. Rename yours to sweep the built-in one."


def _about_shared_options(study: GameStudy) -> Iterator[str]:
    """Warn where one value goes to a user's option, and also to another of the same name."""
    for entry in study.policies.values():
        declared = entry.policy.options_by_owner
        own = [role for role in ROLES if getattr(entry.policy, role).is_own]
        for name in [*entry.given, *study.axes]:
            if len(roles := [role for role in own if name in declared[role]]) > 1:
                yield (
                    f"The {' and the '.join(roles)} of {entry.label} each have an option "
                    f"{name!r}, and its value goes to both. Rename one to set them apart."
                )
    for name in study.axes:
        owners = {
            entry.label: "own part" if getattr(entry.policy, role).is_own else "built-in part"
            for entry in study.policies.values()
            for role in ROLES
            if name in getattr(entry.policy, role).declared_options
        }
        owners |= {x.name: "demand" for x in study.scenarios.values() if name in dict(x.curve_keys)}
        if len(set(owners.values())) > 1:
            yield (
                f"grid.{name} sweeps an option of that name in each of {listing(owners)}, though "
                "they may mean different things. Rename yours to sweep them apart."
            )


def _about_late_jumps(study: GameStudy) -> Iterator[str]:
    """Warn of a jump that no trial reaches. A study of one round stands for a single game."""
    late = (
        f"{cell.scenario} (round {at:,})"
        for cell in study.cells
        for change in cell.values.scenario.drift
        if change.kind == "jump" and (at := dict(change.numbers)["at"]) > study.config.horizon > 1
    )
    if jumps := listing(late):
        yield f"A jump comes after the last round in {jumps}. Lower its `at`, or raise the horizon."


def _about_distant_features(cells: Sequence[GameCell]) -> Iterator[str]:
    """Warn where a round must add θ0 to a mean of features that all but cancels it."""

    def cancels(scenario: Scenario) -> bool:
        shift = level_range(scenario.features)[0]
        return abs(shift) > _MOST_CANCELLED * max(abs(scenario.theta0 + shift), scenario.sigma)

    varying = {x.scenario: x.values.scenario for x in cells if x.values.scenario.varies}
    if names := listing(name for name, scenario in varying.items() if cancels(scenario)):
        yield (
            f"In {names}, theta0 and the features' means nearly cancel. With a prior or a drift, "
            "float32 then loses the level of demand. Count each feature from its mean and raise "
            "theta0 to match, or use `precision: float64`."
        )

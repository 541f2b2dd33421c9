"""`python -m experiments.drift` measures what a change in demand costs each learner."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
import typer
from jax import Array
from matplotlib.figure import Figure

import experiments.markets.__main__ as markets
import npg_jax
from experiments.common.scenarios import random_markets
from npg_jax import cli
from npg_jax.cli import console
from npg_jax.engine.game import Game
from npg_jax.report import style
from npg_jax.store.folder import write_files

PAPER = [
    {"name": "fig5", "theta0": 18, "theta1": 7, "sigma": 3.2, "kappa": 3},
    {"name": "fig8a", "theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1},
    {"name": "fig8b", "theta0": 80, "theta1": 11, "sigma": 3.2, "kappa": 1},
    {"name": "fig8c", "theta0": 40, "theta1": 5, "sigma": 5.8, "kappa": 0.05},
]
HORIZON, JUMP = 3000, 1000
_JUMP = {"kind": "jump", "at": JUMP, "theta0": 1, "theta1": 1}  # All jumps then share a kernel.
CHANGES: dict[str, list[dict[str, Any]]] = {
    "None": [],
    "θ0 × 0.7": [_JUMP | {"theta0": 0.7}],
    "θ0 × 1.3": [_JUMP | {"theta0": 1.3}],
    "Both × 0.6": [_JUMP | {"theta0": 0.6, "theta1": 0.6}],
    "θ1 × 1.4": [_JUMP | {"theta1": 1.4}],
    "Cycle": [{"kind": "cycle", "period": 1000, "theta0": 0.2}],
    "Walk": [{"kind": "walk", "theta0": 0.004}],
}
TARGETS = np.array([[0.5 if drift else 0.7, 1.2] for drift in CHANGES.values()])
"""The most that track's regrets may be over LNPG's, by change, for the leader and the follower."""

_REGRETS = ["leader_regret", "follower_regret"]
_LEARNERS: list[Any] = ["lnpg", "track", "cvp", "greedy"]
_FORGETTING = [0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 0.999, 0.9999]
_NAMES = [*_LEARNERS, "best forgetting"]
_RECOVERED = 0.01
"""A learner has recovered once the leader's mean regret a round stays under this share of G*."""


def regrets(scenarios: list[dict[str, Any]], policies: list[Any], trials: int) -> np.ndarray:
    """Return the mean final regrets, by market, change, policy and player."""
    moving = [
        scenario | {"name": f"{scenario['name']}_{index}", "drift": drift}
        for scenario in scenarios
        for index, drift in enumerate(CHANGES.values())
    ]
    keys: dict[str, Any] = {"trials": trials, "horizon": HORIZON, "quantile_trials": 0}
    results = npg_jax.simulate(scenarios=moving, policies=policies, metrics=_REGRETS, **keys)
    final = results[_REGRETS].sel(statistic="mean", round=HORIZON).to_dataarray("player")
    by_cell = final.transpose("scenario", "policy", "player").values
    return by_cell.reshape(len(scenarios), len(CHANGES), len(policies), 2)


def movable_markets(count: int, seed: int) -> list[dict[str, Any]]:
    """Draw random markets whose choke price can halve or double, and stay in the allowed range."""
    drawn = random_markets(10 * count, seed)
    return [x for x in drawn if 1 <= x["theta0"] / x["theta1"] <= 25][:count]


def _forgetful(forgetting: float) -> dict[str, Any]:
    return {"name": "greedy", "label": f"forgetting_{forgetting}", "forgetting": forgetting}


def _pair(ratios: np.ndarray) -> str:
    return f"{ratios[0]:.2f} / {ratios[1]:.2f}"


def _paper(trials: int) -> np.ndarray:
    """Print the regrets in the paper's markets. Return the best forgetting by market and change."""
    found = regrets(PAPER, [*_LEARNERS, *map(_forgetful, _FORGETTING)], trials)
    ratios, first = found / found[:, :, :1], len(_LEARNERS)
    best = ratios[:, :, first:, 0].argmin(-1)
    rows = [
        [
            str(market["name"]),
            change,
            " / ".join(f"{regret:,.0f}" for regret in found[i, j, 0]),
            *map(_pair, ratios[i, j, 1:first]),
            f"{_pair(ratios[i, j, first + best[i, j]])} ({_FORGETTING[best[i, j]]})",
        ]
        for i, market in enumerate(PAPER)
        for j, change in enumerate(CHANGES)
    ]
    title = "Leader / follower: LNPG's regret, and the others' over LNPG's"
    console.print_table(title, "", ["", "", *_NAMES], rows, labels=2)
    return np.array(_FORGETTING)[best]


def _random(count: int, seed: int, trials: int) -> None:
    scenarios = movable_markets(count, seed)
    found = regrets(scenarios, ["lnpg", "track"], trials)
    ratios = found[:, :, 1] / found[:, :, 0]
    met = ratios <= TARGETS
    rows = [
        [
            change,
            *map(_pair, (TARGETS[j], np.median(ratios[:, j], 0), ratios[:, j].max(0))),
            " / ".join(map(str, met[:, j].sum(0))),
        ]
        for j, change in enumerate(CHANGES)
    ]
    meets_all = met.all((1, 2))
    clarity = np.array([x["theta0"] / x["sigma"] for x in scenarios])
    missed = ", ".join(f"{x:.1f}" for x in np.sort(clarity[~meets_all]))
    note = f"{meets_all.sum()} markets meet every target. The others have θ0/σ = {missed or '-'}."
    header = ["", "at most", "median", "highest", "met in"]
    console.print_table(f"\ntrack over LNPG in {count} random markets", note, header, rows, 1)


@partial(jax.jit, static_argnums=1)
def _losses(game: Game, trials: int) -> Array:
    """Return each round's mean leader regret over its mean G*. A sweep records too few rounds."""

    def trial(index: Array) -> tuple[Array, Array]:
        start, rounds = npg_jax.init_state(game, index), jnp.arange(1, HORIZON + 1)
        played = jax.lax.scan(partial(npg_jax.play_round, game), start, rounds)[1]
        regret = played["leader_regret"]
        return jnp.diff(regret, prepend=0.0), jnp.diff(regret / played["leader_loss"], prepend=0.0)

    regret, stake = jax.vmap(trial)(jnp.arange(trials))
    return regret.mean(0) / stake.mean(0)


def recovery(losses: np.ndarray) -> str:
    """Return the rounds from the jump until the loss stays under `_RECOVERED`, if it ever does."""
    high = np.flatnonzero(losses[JUMP - 1 :] > _RECOVERED)
    rounds = high[-1] + 1 if len(high) else 0
    return "never" if rounds > HORIZON - JUMP else f"{rounds:,}"


def _round_by_round(best: np.ndarray, trials: int, out: Path) -> None:
    """Print the times to recover in `fig8a` and `fig8c`, and draw the losses in `fig8a`."""
    rows, drawn = [], dict[str, np.ndarray]()
    for i in (1, 3):
        market: dict[str, Any] = {key: x for key, x in PAPER[i].items() if key != "name"}
        for j, (change, drift) in enumerate(CHANGES.items()):
            if not drift:
                continue
            games = (
                npg_jax.make_game(policy, drift=drift, **market)
                for policy in [*_LEARNERS, _forgetful(float(best[i, j]))]
            )
            losses = np.array([_losses(game, trials) for game in games])
            drawn.setdefault(change, losses)
            if drift[0]["kind"] == "jump":
                rows.append([str(PAPER[i]["name"]), change, *map(recovery, losses)])
    title = f"\nRounds after a jump until the leader's loss stays under {_RECOVERED:.0%} of G*"
    console.print_table(title, "", ["", "", *_NAMES], rows, labels=2)
    write_files(out, {"drift.png": _figure(drawn)}, console.warn)
    console.note(f"Wrote {out / 'drift.png'}")


def _figure(losses: dict[str, np.ndarray]) -> bytes:
    rounds = np.arange(1, HORIZON + 1).reshape(-1, 10).mean(-1)
    with style.figure_style():
        figure = Figure(figsize=(style.WIDTH, 4.6))
        panels = figure.subplots(2, 3, sharex=True, sharey=True).ravel()
        for axes, (change, curves) in zip(panels, losses.items(), strict=True):
            axes.axhline(100 * _RECOVERED, color=style.GREY, linewidth=1)
            lines = [
                axes.plot(rounds, 100 * curve.reshape(-1, 10).mean(-1), **style.line(index))[0]
                for index, curve in enumerate(curves)
            ]
            axes.set(title=change, ylim=(0.003, 100))
            style.logarithmic(axes, "y")
        figure.supylabel("Supplier's regret in a round, % of G*")
        for axes in panels[3:]:
            axes.set_xlabel("Round")
        style.legend(figure, lines, [*_LEARNERS, "greedy, best forgetting"])
        return style.render(figure, ["png"], dpi=150)["png"]


def _still(count: int, seed: int, trials: int) -> None:
    """Print track's ratios to LNPG's on the measures by which `experiments.markets` judges cvp."""
    keys: dict[str, Any] = {"horizon": 100_000, "grid_points": 50_001, "quantile_trials": 0}

    def ratios(scenarios: list[dict[str, Any]], trials: int) -> np.ndarray:
        results = npg_jax.simulate(
            scenarios=scenarios, policies=["lnpg", "track"], trials=trials, metrics=_REGRETS, **keys
        )
        return markets.ratios(results.assign_coords(policy=["lnpg", "cvp"]))  # It judges "cvp".

    paper, random = ratios(PAPER, 4 * trials), ratios(random_markets(count, seed), trials)
    met = random <= np.array(list(markets._TARGETS.values()))[:, None]
    rows = [
        [
            name,
            *(f"{ratio:.2f}" for ratio in (target, *paper[i], np.median(random[i]))),
            str(met[i].sum()),
        ]
        for i, (name, target) in enumerate(markets._TARGETS.items())
    ]
    header = ["", "at most", *(str(x["name"]) for x in PAPER), "random: median", "met in"]
    note = f"{met.all(0).sum()} of {count} random markets meet all five."
    console.print_table("track over LNPG in markets that stand still", note, header, rows, 1)


def drift(
    count: Annotated[int, typer.Option(min=1, help="Random markets.")] = 100,
    seed: Annotated[int, typer.Option(min=0, help="Of the random markets.")] = 2026,
    trials: Annotated[int, typer.Option(min=2, help="In each. The paper's get four times.")] = 256,
    still: Annotated[bool, typer.Option(help="Play 100,000 rounds with no change.")] = False,
    out: Annotated[Path, typer.Option(help="The figure's folder.")] = Path("results/following"),
) -> None:
    """Measure each learner's regret under seven changes in demand, and how soon it recovers."""
    if still:
        _still(count, seed, trials)
        return
    write_files(out, {}, console.warn)  # A bad folder is refused now, not minutes from now.
    _round_by_round(_paper(4 * trials), 4 * trials, out)
    _random(count, seed, trials)


if __name__ == "__main__":
    cli.run(drift)

"""The Newsvendor Pricing Game as `Rules`, which is how a sweep plays it.

The round itself is in `round.py`. This module adds the checks that a sweep makes of each trial:
whether it was lost, how often its retailer gained by pricing above the choke price, and how long
its opening lasted.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from npg_jax.agents.players import Beliefs
from npg_jax.engine import round
from npg_jax.engine.game import Game, GameStructure, GameValues, stack_games
from npg_jax.engine.measuring import Metric
from npg_jax.engine.metrics import ABOVE_CHOKE
from npg_jax.engine.round import State
from npg_jax.engine.rules import SUMMED_PROFIT, Rules, Snapshot
from npg_jax.numerics.arrays import Real

_SHARE_OF_REGRET = {"leader_regret": "lost_share", "follower_regret": "above_choke_share"}
_OPENING_SO_FAR = "/opening"  # No metric has such a name.


@dataclass(frozen=True)
class NewsvendorRules(Rules):
    """The rules of the games that have one structure. `Rules` describes each method."""

    structure: GameStructure
    taken_names: frozenset[str] = frozenset()
    """Names that a user's metric or swept option has, and that no share may therefore have."""

    @property
    def metrics(self) -> dict[str, Metric]:
        """The metrics that these games record."""
        return dict(self.structure.metrics)

    def games(self, values: Sequence[GameValues], seed: int) -> Game:
        """Solve the cells' markets."""
        return stack_games(self.structure, values, seed)

    def equilibrium_profit(self, games: Game) -> np.ndarray:
        """Return the supplier's equilibrium profit, G*."""
        return np.asarray(games.truth.equilibrium_profit)

    def init(self, game: Game, trial: Array) -> State:
        """Draw the trial's market, and give the players any history."""
        return round.start(game, trial)

    def play(self, game: Game, state: State, t: Array) -> tuple[State, Beliefs]:
        """Play one round, and return what the players believed in it too."""
        return round.play(game, state, t)

    def measure(self, game: Game, state: State, played: Beliefs, t: Array) -> Mapping[str, Real]:
        """Return the round's metrics, and the counters so far."""
        counts = {name: state.totals[name].value for name in self.structure.counters}
        opening = state.players.opening
        counts[_OPENING_SO_FAR] = jnp.where(opening.lasts, t, opening.ended)
        return round.measure(game, state, played, t) | counts

    def fold(self, game: Game, state: State, t: Array) -> State:
        """Fold the sums of the metrics and of the estimators."""
        return round.fold(game, state, t)

    @property
    def name(self) -> str | None:
        """The structure's name, with that of the class."""
        name = self.structure.name
        return name and f"{type(self).__name__} {name}"

    @property
    def has_long_round(self) -> bool:
        """Whether any part of the policy has a long step."""
        return any(traits.has_long_step for traits in self.structure.policy.traits)

    @property
    def counters(self) -> tuple[str, ...]:
        """The counts that the checks need, and the sum of G* if the market varies."""
        return (*self.structure.counters, _OPENING_SO_FAR)

    @property
    def share_names(self) -> tuple[str, ...]:
        """A share for each player whose regret is recorded, and the two measures of the opening."""
        names = [share for name, share in _SHARE_OF_REGRET.items() if name in self.metrics]
        return (
            *names,
            *(x for x in ("opening_rounds", "opening_share") if x not in self.taken_names),
        )

    @property
    def watched(self) -> tuple[str, ...]:
        """The supplier's regret if it is recorded, and the counters."""
        return (*(["leader_regret"] if "leader_regret" in self.metrics else []), *self.counters)

    def shares(self, earlier: Snapshot, last: Snapshot, profit: np.ndarray) -> list[np.ndarray]:
        """Return whether each trial was lost, and its rounds above the choke price and opening."""
        warmup, opening = self.structure.warmup, last.columns[_OPENING_SO_FAR]
        counted = last.round - warmup
        found = {
            "above_choke_share": last.columns.get(ABOVE_CHOKE, np.zeros((1, 1))) / counted,
            "opening_rounds": opening,
            "opening_share": np.maximum(opening - warmup, 0) / counted,
        }
        if "leader_regret" in last.columns:
            start = earlier._replace(round=max(earlier.round, warmup))  # Sums are 0 until then.
            learns = not self.structure.policy.leader.traits.posts_one_price
            found["lost_share"] = _is_lost(start, last, profit) & learns
        return [found[name] for name in self.share_names]


def _is_lost(earlier: Snapshot, last: Snapshot, profit: np.ndarray) -> np.ndarray:
    """Tell which trials cost the supplier over a quarter of G* between the two snapshots."""
    added = {name: last.columns[name] - earlier.columns[name] for name in last.columns}
    at_stake = added.get(SUMMED_PROFIT, (last.round - earlier.round) * profit[:, None])
    return added["leader_regret"] > at_stake / 4

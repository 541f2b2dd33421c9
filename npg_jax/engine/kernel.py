"""The round, run over time and over a block of trials on every device.

A block is a table of trials. Each row belongs to one game, so that a block can mix many small
games, and rows are what is sharded. Trials lie along the last axis of every array.

Trying a game outside any sweep: playing a few trials.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from npg_jax.agents.players import Beliefs
from npg_jax.engine.devices import (
    EVERYWHERE,
    RECORDED_ROWS,
    ROWS,
    Devices,
    compiler_options,
    known_options,
)
from npg_jax.engine.game import Game, GameStructure
from npg_jax.engine.round import State, fold, init_state, measure_and_count, play, play_round
from npg_jax.engine.statistics import Records, row_moments
from npg_jax.numerics.arrays import Real
from npg_jax.numerics.compiler import compiling_for_gpu, live_leaves, with_live_leaves
from npg_jax.numerics.sums import FOLD_EVERY

Recorder: TypeAlias = Callable[[Game, State, Beliefs, Array], Mapping[str, Real]]

STRIDE = FOLD_EVERY // 2
"""Rounds that a GPU plays without a word to the host."""
MOST_KERNELS = 32
"""Those that are kept. Each maps hundreds of pieces of memory, and Linux allows some 65,000."""
_UNROLLED = 4  # XLA then fuses across rounds, and shares the loop's own launches among them.


def _over_block(function: Callable[..., Any], *shared: None) -> Callable[..., Any]:
    """Lift `function(game, per-trial values, *shared values)` from one trial to a block."""
    return jax.vmap(jax.vmap(function, (None, -1, *shared), -1), (0, 0, *shared))


def _recorded(
    record: Recorder, games: Game, states: State, beliefs: Beliefs, t: Array
) -> dict[str, Array]:
    record_one = _over_block(lambda game, played: record(game, played[0], played[1], t))
    return jax.tree.map(lambda column: column.astype(float), record_one(games, (states, beliefs)))


def _columns(games: Game, recorded: Mapping[str, Any]) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*games.structure.metric_names, *recorded]))


class _Progress(NamedTuple):
    played: Array
    states: State
    beliefs: Beliefs
    """Of the round played last."""


def advance(
    record: Recorder,
    games: Game,
    states: State,
    counts: Array,
    played: Array,
    stops: Array,
    spare: Records | None,
) -> tuple[State, Records]:
    """For a CPU: play on from round `played`, and record at each of `stops`.

    The stops are traced, so one compilation serves any horizon. The records are written over
    `spare` ones if there are any, because fresh memory costs a page fault for every 1,024 values.
    """
    # Each `jit` shares one trace between its uses.
    play_block = jax.jit(partial(_over_block(play, None), games))
    fold_block = jax.jit(partial(_over_block(fold, None), games))
    read = jax.jit(lambda now: _recorded(record, games, now.states, now.beliefs, now.played))

    def play_next(now: _Progress) -> _Progress:
        return _Progress(now.played + 1, *play_block(now.states, now.played + 1))

    def tidy(now: _Progress) -> _Progress:
        return now._replace(states=fold_block(now.states, now.played))

    blank = jax.tree.map(jnp.zeros_like, play_block.eval_shape(states, played)[1])
    start = _Progress(played, states, blank)
    live = live_leaves(lambda now: tidy(play_next(now)), lambda now: (now.played, read(now)), start)

    def stretch(now: _Progress, stop: Array) -> _Progress:
        end = jnp.minimum(stop, (now.played // FOLD_EVERY + 1) * FOLD_EVERY)
        now = lax.while_loop(
            lambda now: now.played < end,
            lambda now: with_live_leaves(live, now, play_next(now)),
            now,
        )
        return with_live_leaves(live, now, tidy(now))

    def reach(index: Array, carried: tuple[_Progress, Records]) -> tuple[_Progress, Records]:
        (now, records), stop = carried, stops[index]
        now = lax.while_loop(lambda now: now.played < stop, partial(stretch, stop=stop), now)
        new = read(now)
        values, moments = records.values, records.moments
        for column, name in enumerate(records.columns):
            place = (jnp.int32(column), index, jnp.int32(0), jnp.int32(0))
            values = lax.dynamic_update_slice(values, new[name][None, None], place)
            if column < len(moments):
                of_rows = row_moments(new[name], counts)
                moments = lax.dynamic_update_slice(moments, of_rows[None, None], place)
        return now, Records(records.columns, values, moments)

    if spare is None:
        columns, block = _columns(games, read.eval_shape(start)), (len(stops), *states.trial.shape)
        moments = jnp.zeros((len(games.structure.metrics), *block[:2], 2))
        spare = Records(columns, jnp.zeros((len(columns), *block)), moments)
    now, records = lax.fori_loop(jnp.int32(0), jnp.int32(len(stops)), reach, (start, spare))
    return now.states, records


class _Tape(NamedTuple):
    states: State
    values: Array
    """(stop, column, row, trial)."""


def advance_in_strides(
    record: Recorder, games: Game, states: State, counts: Array, played: Array, stops: Array
) -> tuple[State, Records]:
    """The same for a GPU, from a multiple of `STRIDE` to the first that is not before any stop.

    A GPU's host has to read the condition of every loop or branch whose course is not fixed. So
    the rounds of a stride are a loop of fixed length, and every one of them is recorded.
    """

    @jax.jit
    def play_and_record(states: State, t: Array) -> tuple[State, dict[str, Array]]:
        states, beliefs = _over_block(play, None)(games, states, t)
        return states, _recorded(record, games, states, beliefs, t)

    def play_some(tape: _Tape, places: tuple[Array, Array]) -> tuple[_Tape, None]:
        """One launch writes them all, and drops those whose slot is past the last stop."""
        (rounds, slots), states, rows = places, tape.states, []
        for t in rounds:
            states, values = play_and_record(states, t)
            rows.append(jnp.stack([values[name] for name in columns]))
        return _Tape(states, tape.values.at[slots].set(jnp.stack(rows), mode="drop")), None

    def stride(index: Array, tape: _Tape) -> _Tape:
        rounds = played + STRIDE * index + jnp.arange(1, STRIDE + 1, dtype=jnp.int32)
        is_stop = rounds[:, None] == stops[None]
        slots = jnp.where(is_stop.any(-1), is_stop.argmax(-1), len(stops)).astype(jnp.int32)
        places = rounds.reshape(-1, _UNROLLED), slots.reshape(-1, _UNROLLED)
        tape, _ = lax.scan(play_some, tape, places)
        return tape._replace(states=_over_block(fold, None)(games, tape.states, rounds[-1]))

    columns = _columns(games, play_and_record.eval_shape(states, played)[1])
    tape = _Tape(states, jnp.zeros((len(stops), len(columns), *states.trial.shape)))
    tape = lax.fori_loop(0 * played, -((played - stops[-1]) // STRIDE), stride, tape)
    values = tape.values.swapaxes(0, 1)
    moments = row_moments(values[: len(games.structure.metrics)], counts)
    return tape.states, Records(columns, values, moments)


class Kernel(NamedTuple):
    init: Any
    """From games and the index of each trial to states."""
    advance: Any
    """`advance` above, less its first argument. It consumes the states and the spare records."""


@lru_cache(MOST_KERNELS)
def kernel(
    devices: Devices, structure: GameStructure, record: Recorder = measure_and_count
) -> Kernel:
    """The engine for games with these rules. It compiles once for each shape of block."""
    is_gpu = devices.kind == "gpu"
    shard = partial(jax.shard_map, mesh=devices.mesh, check_vma=False)

    def init_block(games: Game, trials: Array) -> State:
        with compiling_for_gpu(is_gpu):
            return _over_block(init_state)(games, trials)

    def advance_block(*arguments: Any) -> tuple[State, Records]:
        with compiling_for_gpu(is_gpu):
            if is_gpu:
                return advance_in_strides(record, *arguments[:-1])
            return advance(record, *arguments)

    sharded = shard(
        advance_block,
        in_specs=(ROWS, ROWS, ROWS, EVERYWHERE, EVERYWHERE, RECORDED_ROWS),
        out_specs=(ROWS, RECORDED_ROWS),
    )
    return Kernel(
        init=jax.jit(shard(init_block, in_specs=ROWS, out_specs=ROWS)),
        advance=jax.jit(
            sharded, donate_argnums=(1, 5), compiler_options=compiler_options(devices.mesh)
        ),
    )


_UNOPTIMISED = {  # So few rounds are played that compiling is all of the time.
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def _play_trial(game: Game, trial: Array, horizon: int) -> dict[str, Array]:
    rounds = jnp.arange(1, horizon + 1)
    return lax.scan(partial(play_round, game), init_state(game, trial), rounds)[1]


def every_round(games: Game, trials: Array, horizon: int) -> dict[str, Array]:
    """What `play_round` returns, with the axes (game, trial, round)."""
    play_all = jax.vmap(jax.vmap(partial(_play_trial, horizon=horizon), (None, 0)), (0, None))
    return jax.jit(play_all, compiler_options=known_options(_UNOPTIMISED))(games, trials)


def one_by_one(game: Game, trials: int, horizon: int) -> dict[str, Array]:
    """What `play_round` returns in the first trials, which are played without `vmap`."""

    def play_all(game: Game) -> dict[str, Array]:
        return lax.map(partial(_play_trial, game, horizon=horizon), jnp.arange(trials))

    return jax.jit(play_all, compiler_options=known_options(_UNOPTIMISED))(game)

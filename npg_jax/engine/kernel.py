"""The compiled scan: the round, run over time and over a block of trials on every device.

A block is a table of trials. Each of its rows belongs to one game, so that a block can mix many
small games, and the rows are divided among the devices. Trials lie along the last axis of every
array, unless the rules ask otherwise. The rounds at which metrics are recorded are called stops.

There are two loops over time, because neither suits both kinds of device. The docstring of
`_advance_on_gpu` gives the measurement. The game is known here only by its `Rules`.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.stages import Wrapped

from npg_jax.engine.cache import Program
from npg_jax.engine.compiling import Effort, compiler_options
from npg_jax.engine.devices import EVERYWHERE, RECORDED_ROWS, ROWS, Devices
from npg_jax.engine.rules import Rules
from npg_jax.engine.statistics import Records, row_moments
from npg_jax.numerics.arrays import PyTree, computed_once
from npg_jax.numerics.compiler import (
    compiling_for_gpu,
    compiling_quickly,
    live_leaves,
    with_live_leaves,
    write_rows,
)
from npg_jax.numerics.sums import FOLD_EVERY

STRIDE = FOLD_EVERY // 2
"""The number of rounds that a GPU plays before the host has to hear from it."""
MOST_KERNELS = 32
"""The number of kernels kept. Each takes hundreds of memory maps, and Linux allows some 65,000."""


class Kernel(NamedTuple):
    """The two compiled functions that play blocks of trials."""

    init: Wrapped
    """`init(games, trials)` returns the states before round 1, given the index of each trial."""
    advance: Wrapped
    """`advance(games, states, counts, played, stops, spare)` returns new states and `Records`.

    `counts` holds the number of real trials in each row, and `played` the number of rounds played
    so far. `spare` is None, or earlier records to write over. The call invalidates the arrays of
    `states` and `spare`.
    """


@lru_cache(MOST_KERNELS)
def kernel(devices: Devices, rules: Rules, effort: Effort = Effort.FULL) -> Kernel:
    """Return the kernel for the games of some rules. It compiles once for each shape of block."""
    is_gpu = devices.kind == "gpu"
    shard = partial(jax.shard_map, mesh=devices.mesh, check_vma=False)

    def init_block(games: PyTree, trials: Array) -> PyTree:
        with compiling_for_gpu(is_gpu):
            return _over_block(rules.init, (-1,), rules.trial_axes)(games, trials)

    def advance_block(*arguments: PyTree) -> tuple[PyTree, Records]:
        with compiling_for_gpu(is_gpu):
            if is_gpu:
                with compiling_quickly(effort is Effort.QUICK):
                    return _advance_on_gpu(rules, _unrolled(rules, effort), *arguments[:-1])
            return _advance_on_cpu(rules, *arguments)

    sharded = shard(
        advance_block,
        in_specs=(ROWS, ROWS, ROWS, EVERYWHERE, EVERYWHERE, RECORDED_ROWS),
        out_specs=(ROWS, RECORDED_ROWS),
    )
    # `cache.Program` needs the unused arguments to be kept.
    jit = partial(jax.jit, keep_unused=True)
    options = compiler_options(devices.mesh, effort)
    init_options = options if effort is Effort.QUICK else None  # It runs once, so needs no tuning.
    return Kernel(
        init=jit(shard(init_block, in_specs=ROWS, out_specs=ROWS), compiler_options=init_options),
        advance=jit(sharded, donate_argnums=(1, 5), compiler_options=options),
    )


def programs(devices: Devices, rules: Rules, effort: Effort) -> tuple[Program, Program]:
    """Return a kernel's `init` and `advance`, as programs that may come from the cache on disk."""
    engine, name = kernel(devices, rules, effort), rules.name
    described = f"{effort} {name}"
    return (
        Program(engine.init, devices, f"init {described}", has_own_code=name is None),
        Program(engine.advance, devices, f"advance {described}", has_own_code=name is None),
    )


def _over_block(
    function: Callable[..., PyTree], in_axes: tuple[PyTree, ...], out_axes: PyTree
) -> Callable[..., PyTree]:
    """Lift `function(game, *arguments)` from one trial to a block.

    The axes are those of the trials in each argument and in the result. All trials share an
    argument whose axis is None.
    """
    of_rows = [None if axes is None else 0 for axes in in_axes]
    return jax.vmap(jax.vmap(function, (None, *in_axes), out_axes), (0, *of_rows))


def _play_block(rules: Rules) -> Callable[..., PyTree]:
    return _over_block(rules.play, (rules.trial_axes, None), (rules.trial_axes, -1))


def _fold_block(rules: Rules) -> Callable[..., PyTree]:
    return _over_block(rules.fold, (rules.trial_axes, None), rules.trial_axes)


def _recorded(
    rules: Rules, games: PyTree, states: PyTree, outcomes: PyTree, t: Array
) -> dict[str, Array]:
    measure = _over_block(rules.measure, (rules.trial_axes, -1, None), -1)
    return jax.tree.map(lambda column: column.astype(float), measure(games, states, outcomes, t))


def _columns(
    rules: Rules, recorded: Mapping[str, Array]
) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """Return the names of what is recorded, with the metrics first, and the shape of the block."""
    return tuple(dict.fromkeys([*rules.metrics, *recorded])), next(iter(recorded.values())).shape


class _Progress(NamedTuple):
    """The state of the CPU's loop."""

    played: Array
    """The number of rounds played so far."""
    states: PyTree
    outcomes: PyTree
    """What `Rules.play` returned beside the state, in the round played last."""


def _advance_on_cpu(
    rules: Rules,
    games: PyTree,
    states: PyTree,
    counts: Array,
    played: Array,
    stops: Array,
    spare: Records | None,
) -> tuple[PyTree, Records]:
    """Play on from round `played`, and measure the metrics only at the stops.

    The stops are traced, so one compilation serves any horizon. The records are written over
    `spare` ones if there are any, because fresh memory costs a page fault for every 1,024 values.
    """
    # Each `jit` shares one trace between its uses.
    play_block = jax.jit(partial(_play_block(rules), games))
    fold_block = jax.jit(partial(_fold_block(rules), games))
    read = jax.jit(lambda now: _recorded(rules, games, now.states, now.outcomes, now.played))

    def play_next(now: _Progress) -> _Progress:
        return _Progress(now.played + 1, *play_block(now.states, now.played + 1))

    def fold_sums(now: _Progress) -> _Progress:
        return now._replace(states=fold_block(now.states, now.played))

    blank = jax.tree.map(jnp.zeros_like, play_block.eval_shape(states, played)[1])
    start = _Progress(played, states, blank)
    live = live_leaves(
        lambda now: fold_sums(play_next(now)), lambda now: (now.played, read(now)), start
    )

    def play_until_fold(now: _Progress, stop: Array) -> _Progress:
        end = jnp.minimum(stop, (now.played // FOLD_EVERY + 1) * FOLD_EVERY)
        now = lax.while_loop(
            lambda now: now.played < end,
            lambda now: with_live_leaves(live, now, play_next(now)),
            now,
        )
        return with_live_leaves(live, now, fold_sums(now))

    def play_to_stop(index: Array, carried: tuple[_Progress, Records]) -> tuple[_Progress, Records]:
        (now, records), stop = carried, stops[index]
        now = lax.while_loop(
            lambda now: now.played < stop, partial(play_until_fold, stop=stop), now
        )
        new = read(now)
        values, moments = records.values, records.moments
        for column, name in enumerate(records.columns):
            place = (jnp.int32(column), index, jnp.int32(0), jnp.int32(0))
            values = lax.dynamic_update_slice(values, new[name][None, None], place)
        if moments is not None:  # All the metrics are reduced at once, which compiles sooner.
            of_metrics = lax.dynamic_index_in_dim(values, index, 1, keepdims=False)[: len(moments)]
            of_rows = row_moments(computed_once(of_metrics), counts)  # A fused slice is scalar.
            moments = lax.dynamic_update_index_in_dim(moments, of_rows, index, 1)
        return now, Records(records.columns, values, moments)

    if spare is None:
        columns, block = _columns(rules, read.eval_shape(start))
        moments = jnp.zeros((len(rules.metrics), len(stops), block[0], 2))
        spare = Records(columns, jnp.zeros((len(columns), len(stops), *block)), moments)
    now, records = lax.fori_loop(jnp.int32(0), jnp.int32(len(stops)), play_to_stop, (start, spare))
    return now.states, records


class _StrideProgress(NamedTuple):
    """The state of the GPU's loop."""

    states: PyTree
    values: Array
    """The records so far, with the axes (stop, column, row, trial)."""


def _unrolled(rules: Rules, effort: Effort) -> int:
    """Return the number of rounds in one turn of a GPU's loop.

    XLA fuses across those rounds, and they share the loop's own launches. Four rounds take half as
    many launches as one, and three times as long to compile.
    """
    return 1 if effort is Effort.QUICK or rules.has_long_round else 4


def _advance_on_gpu(
    rules: Rules,
    unrolled: int,
    games: PyTree,
    states: PyTree,
    counts: Array,
    played: Array,
    stops: Array,
) -> tuple[PyTree, Records]:
    """Play whole strides from round `played`, a multiple of `STRIDE`, until every stop is passed.

    A GPU's host has to read the condition of every loop or branch whose course is not fixed. So
    the rounds of a stride are a loop of fixed length, which measures the metrics in every round and
    keeps those of the stops. Two CPU cores take 3 to 4 times as long over this loop as over
    `_advance_on_cpu`, and that one would make a GPU wait for its host in every round.
    """

    @jax.jit
    def play_and_record(states: PyTree, t: Array) -> tuple[PyTree, dict[str, Array]]:
        states, outcomes = _play_block(rules)(games, states, t)
        return states, _recorded(rules, games, states, outcomes, t)

    def play_some(
        now: _StrideProgress, places: tuple[Array, Array]
    ) -> tuple[_StrideProgress, None]:
        """Play `unrolled` rounds, and write their records. A slot past the end is dropped."""
        (rounds, slots), states, rows = places, now.states, []
        for t in rounds:
            states, values = play_and_record(states, t)
            rows.append(jnp.stack([values[name] for name in columns]))
        return _StrideProgress(states, write_rows(now.values, slots, jnp.stack(rows))), None

    def stride(index: Array, now: _StrideProgress) -> _StrideProgress:
        rounds = played + STRIDE * index + jnp.arange(1, STRIDE + 1, dtype=jnp.int32)
        is_stop = rounds[:, None] == stops[None]
        slots = jnp.where(is_stop.any(-1), is_stop.argmax(-1), len(stops)).astype(jnp.int32)
        places = rounds.reshape(-1, unrolled), slots.reshape(-1, unrolled)
        now, _ = lax.scan(play_some, now, places)
        return now._replace(states=_fold_block(rules)(games, now.states, rounds[-1]))

    columns, block = _columns(rules, play_and_record.eval_shape(states, played)[1])
    now = _StrideProgress(states, jnp.zeros((len(stops), len(columns), *block)))
    now = lax.fori_loop(0 * played, -((played - stops[-1]) // STRIDE), stride, now)
    values = now.values.swapaxes(0, 1)
    moments = row_moments(values[: len(rules.metrics)], counts)
    return now.states, Records(columns, values, moments)

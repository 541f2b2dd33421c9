"""The round, run over time and over a block of trials on every device.

A block is a table of trials. Each row belongs to one game, so that a block can mix many small
games, and rows are what is sharded. Trials lie along the last axis of every array.
"""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from npg_jax.agents.players import Outlooks
from npg_jax.engine.game import Game
from npg_jax.engine.round import State, init_state, measure, play, settle
from npg_jax.numerics.arrays import Real
from npg_jax.numerics.sums import SETTLE_EVERY

ROWS, EVERYWHERE = PartitionSpec("rows"), PartitionSpec()
Recorder: TypeAlias = Callable[[Game, State, Outlooks, Array], Mapping[str, Real]]

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Each core is a device with its own rows, so splitting those again only adds hand-overs.
    # The second pass would remove the barriers of `once` before fusion.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    # Lets the carried state be updated in place.
    "xla_cpu_copy_insertion_use_region_analysis": True,
}


def _over_block(function: Callable[..., Any], *shared: None) -> Callable[..., Any]:
    """Lift `function(game, per-trial values, *shared values)` from one trial to a block."""
    return jax.vmap(jax.vmap(function, (None, -1, *shared), -1), (0, 0, *shared))


class Records(NamedTuple):
    values: dict[str, Array]
    """Each with the axes (stop, row, trial)."""
    moments: Array
    """Each row's mean and its squares about that: (stop, row, mean or squares, metric)."""


def _row_moments(values: Array, counts: Array) -> Array:
    """Of the first `counts` trials of each row. A row is short, so float32 loses nothing here."""
    is_trial = jnp.arange(values.shape[-1], dtype=counts.dtype)[None] < counts[:, None]
    first = values[:, :1]
    mean = first + (values - first).mean(-1, keepdims=True, where=is_trial)
    return jnp.stack([mean[:, 0], ((values - mean) ** 2).sum(-1, where=is_trial)], -1)


class _Progress(NamedTuple):
    played: Array
    states: State
    outlooks: Outlooks
    """Of the round played last."""


def advance(
    record: Recorder, games: Game, states: State, counts: Array, played: Array, stops: Array
) -> tuple[State, Records]:
    """Play on from round `played`, and record at each of `stops`.

    The stops are traced, so one compilation serves any horizon.
    """
    play_block = jax.jit(_over_block(play, None))  # The `jit` shares one trace between its uses.
    record_block = _over_block(lambda game, pair, t: record(game, pair[0], pair[1], t), None)

    def play_next(now: _Progress) -> _Progress:
        return _Progress(now.played + 1, *play_block(games, now.states, now.played + 1))

    def stretch(now: _Progress, stop: Array) -> _Progress:
        end = jnp.minimum(stop, (now.played // SETTLE_EVERY + 1) * SETTLE_EVERY)
        now = lax.while_loop(lambda now: now.played < end, play_next, now)
        return now._replace(states=_over_block(settle, None)(games, now.states, end))

    def reach(now: _Progress, stop: Array) -> tuple[_Progress, Records]:
        now = lax.while_loop(lambda now: now.played < stop, partial(stretch, stop=stop), now)
        values = record_block(games, (now.states, now.outlooks), now.played)
        moments = [_row_moments(values[name], counts) for name in games.rules.metric_names]
        return now, Records(values, jnp.stack(moments, -1))

    blank = jax.tree.map(jnp.zeros_like, play_block.eval_shape(games, states, played)[1])
    now, records = lax.scan(reach, _Progress(played, states, blank), stops)
    return now.states, records


class Kernel(NamedTuple):
    init: Callable[[Game, Array], State]
    """From games and the index of each trial to states."""
    advance: Any
    """`advance` above, less its first argument. It consumes the states that it is given."""


def known_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those that this XLA has. They only tune, and its releases are free to drop them."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: (), compiler_options={name: options[name]}).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in options.items() if is_known(name)}


@cache
def kernel(mesh: Mesh, record: Recorder = measure) -> Kernel:
    """The engine on these devices. It compiles once per set of rules and shape of block."""
    shard = partial(jax.shard_map, mesh=mesh, check_vma=False)
    sharded = shard(
        partial(advance, record),
        in_specs=(ROWS, ROWS, ROWS, EVERYWHERE, EVERYWHERE),
        out_specs=(ROWS, PartitionSpec(None, "rows")),
    )
    options = known_options(_CPU_OPTIONS) if mesh.devices.flat[0].platform == "cpu" else None
    return Kernel(
        init=jax.jit(shard(_over_block(init_state), in_specs=ROWS, out_specs=ROWS)),
        advance=jax.jit(sharded, donate_argnums=1, compiler_options=options),
    )

"""Trying a round that holds a user's code, before any sweep plays it.

This refuses code that is faulty or not pure. It also gives a digest of what the code does, which
shows a change that no source shows, such as a change to a file that a step reads.
"""

from typing import NamedTuple

import jax
from jax import Array

from npg_jax.config import purity
from npg_jax.config.fingerprints import fingerprint
from npg_jax.config.own_parts import checking_purity
from npg_jax.engine import kernel
from npg_jax.engine.game import Game, is_traced
from npg_jax.engine.machine import refuse_fork
from npg_jax.engine.round import State, init_state, play_round
from npg_jax.errors import InputError

_TRIALS, _ROUNDS = 4, 64  # What is played of code that calls back into Python.


class Inspection(NamedTuple):
    """What was found out about a round that holds a user's code."""

    digest: str
    """A digest of the traced round and, if it has callbacks, of a few short trials."""
    has_callbacks: bool
    warnings: list[str]


def inspect_game(game: Game, subject: str) -> Inspection:
    """Trace a round of the game, and raise an `InputError` for any fault in the user's code.

    Args:
        game: One game, whose numbers may be traced.
        subject: How a message names the user's code, as in "Policy 'mine'".
    """
    refuse_fork()
    with checking_purity() as warnings:
        program = purity.traced(_first_round, game, 0, 1)
    digest = program.digest
    is_playable = not (program.outer_tracers or any(map(is_traced, jax.tree.leaves(game))))
    if program.has_callbacks and is_playable:
        played = _short_trials(game, subject)
        if played != _short_trials(game, subject):
            raise InputError(
                f"{subject} is not pure: a callback gave other numbers when the same trials were "
                f"played again. {purity.MEND}"
            )
        digest = fingerprint(digest, played)
    return Inspection(digest[:24], program.has_callbacks, warnings)


def _first_round(game: Game, trial: Array, t: Array) -> tuple[State, dict[str, Array]]:
    return play_round(game, init_state(game, trial), t)


def _short_trials(game: Game, subject: str) -> str:
    """A digest of every metric in every round of a few trials."""
    try:
        with jax.core.eval_context():
            return fingerprint(jax.device_get(kernel.one_by_one(game, _TRIALS, _ROUNDS)))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"{subject} has a callback that failed. {cause}") from None

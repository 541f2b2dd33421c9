import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from npg_jax.config.fingerprints import fingerprint
from tests.helpers import SMALL

READS_A_FILE = """\
from pathlib import Path
import npg_jax

leader = npg_jax.Leader(lambda p: (), lambda p, s, v: (s, float(Path("price.txt").read_text())))
"""


class Scaled:
    def __init__(self, factor):
        self.factor = factor

    def step(self, x):
        return self.factor * x


def closing_over(value):
    return lambda x: (x, value)


@pytest.mark.parametrize(
    "make",
    [
        closing_over,
        lambda x: closing_over({"weights": np.full(3, x)}),
        lambda x: closing_over(jnp.full(3, x)),
        lambda x: closing_over(jax.random.key(x)),
        lambda x: closing_over([jnp.sin, jnp.cos][x - 1]),
        lambda x: jax.jit(closing_over(x)),
        lambda x: functools.partial(max, x),
        lambda x: Scaled(x).step,
    ],
)
def test_a_fingerprint_follows_every_value_that_code_can_reach(make):
    assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))


@pytest.mark.usefixtures("quick_compiler")
def test_a_new_jax_keeps_results_and_a_changed_data_file_does_not(npg, monkeypatch):
    Path("mine.py").write_text(READS_A_FILE)
    Path("price.txt").write_text("2")
    Path("c.yaml").write_text(SMALL.replace("[lnpg]", "[{name: mine, leader: mine.py:leader}]"))
    sweep = functools.partial(npg, "sweep", "c.yaml", "--out", "o", "--no-plots")
    assert sweep()[0] == 0
    with monkeypatch.context() as patch:
        patch.setattr(jax, "__version__", "99.0")
        patch.setattr(jax.stages.Lowered, "as_text", lambda self: "another release's text")
        status, _, messages = sweep()
    assert (status, "Playing" in messages) == (0, False)
    Path("price.txt").write_text("3")
    assert "the code of mine has changed" in sweep()[2]

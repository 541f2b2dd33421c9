import functools
import linecache
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from npg_jax.plugins.fingerprints import fingerprint
from tests.helpers import ROOT, SMALL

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


@pytest.mark.usefixtures("quick_compiler", "unoptimised")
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


class Node:
    def __init__(self, value):
        self.value, self.neighbours = value, set()


def test_sets_that_lead_back_to_themselves_are_followed_once():
    def graph(value):
        nodes = [Node(value), Node(0), Node(0)]
        for node in nodes:
            node.neighbours |= {*nodes}
        return closing_over(nodes[1])

    assert fingerprint(graph(1)) == fingerprint(graph(1)) != fingerprint(graph(2))


def test_a_package_installed_on_pythonpath_is_a_library_and_its_neighbour_is_not(
    tmp_path, monkeypatch
):
    (tmp_path / "vendored-1.dist-info").mkdir()
    (tmp_path / "vendored-1.dist-info/RECORD").write_text("vendored.py,,\n")
    monkeypatch.syspath_prepend(tmp_path)

    def version(name, factor):
        path, names = tmp_path / f"{name}.py", {}
        path.write_text(f"def scale(x):\n    return {factor} * x\n")
        linecache.clearcache()
        exec(compile(path.read_text(), path, "exec"), names)
        return fingerprint(names["scale"])

    assert version("vendored", 1) == version("vendored", 2)
    assert version("own", 1) != version("own", 2)


@pytest.mark.slow
def test_libraries_on_pythonpath_give_the_same_cell_keys(tmp_path):
    """Python runs without its site folder, and finds the packages by a link on PYTHONPATH."""
    (tmp_path / "modules").symlink_to(Path(jax.__file__).parents[1])
    script = "import npg_jax.config.schema as l, npg_jax.config.planning as p\n"
    script += "print(p.plan(l.load('pull_to_centre')).keys)"
    paths = {"PYTHONPATH": os.pathsep.join([str(tmp_path / "modules"), str(ROOT)])}
    usual, on_path = (
        subprocess.run(
            [sys.executable, *flags, "-c", script], env=os.environ | more, capture_output=True
        )
        for flags, more in (([], {}), (["-S"], paths))
    )
    assert (on_path.returncode, on_path.stdout) == (0, usual.stdout), on_path.stderr


def test_code_that_was_run_from_a_document_has_a_fingerprint(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("The supplier's price\n")
    os.utime(page, (0, 0))
    first, second = (eval(compile("lambda: 3", page, "eval")) for _ in range(2))
    assert fingerprint(first) == fingerprint(second) != fingerprint(len)

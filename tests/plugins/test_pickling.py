"""A study as bytes, which is how it reaches a Dask worker."""

import subprocess
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pytest

import npg_jax
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.plugins import pickling
from tests.helpers import PAPER, ROOT, scenarios

HELPER = "import numpy as np\nPRICES = np.array([3.0, 4.1])\ndef first(): return PRICES[0]\n"
MINE = """\
import dataclasses, jax, jax.numpy as jnp, npg_jax
import shipped_helper

@jax.tree_util.register_dataclass
@dataclasses.dataclass
class State:
    count: jax.Array

with jax.enable_x64(True):
    THIRD = jnp.array(1 / 3)

def step(params, state, view):
    return State(state.count + 1.0), jax.jit(lambda: shipped_helper.first() + THIRD)()

leader = npg_jax.Leader(lambda params: State(jnp.zeros(())), step)
"""
ELSEWHERE = """\
import sys
from npg_jax.plugins import pickling
study, traces = pickling.loads(sys.stdin.buffer.read())
assert study.contents.traces == traces and len(traces) == 1
print(study.cells[0].values.scenario.features[0].column.values.tolist())
"""


@pytest.mark.parametrize("preset", ["tournament", "exponential", "wrong_model", "features"])
def test_built_in_parts_stay_themselves(preset):
    study = plan(load(preset), checks_markets=False)
    copy, _ = pickling.loads(pickling.dumps(study))
    assert copy.keys == study.keys
    assert [cell.structure for cell in copy.cells] == [cell.structure for cell in study.cells]
    assert all(cell.structure.name for cell in copy.cells)


def test_files_and_tables_reach_a_process_that_lacks_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"mine.py": MINE, "shipped_helper.py": HELPER, "days.csv": "heat\n1\n2\n6\n"}
    for name, text in files.items():
        Path(name).write_text(text)
    heat = {"name": "heat", "kind": "table", "file": "days.csv", "column": "heat", "effect": 1}
    keys = {"trials": 16, "horizon": 20, "precision": "float64"}
    keys["scenarios"] = scenarios({"a": PAPER["fig8a"] | {"features": [heat]}})
    keys["policies"] = [{"name": "mine", "leader": "mine.py:leader"}]
    content = pickling.dumps(plan(load(keys)))
    assert not cloudpickle.list_registry_pickle_by_value()
    done = subprocess.run(
        [sys.executable, "-c", ELSEWHERE], input=content, capture_output=True, cwd=ROOT
    )
    assert done.stdout.decode().strip() == "[1.0, 2.0, 6.0]", done.stderr.decode()


def test_code_that_cannot_be_pickled_is_refused():
    prices = (price for price in np.ones(3))
    leader = npg_jax.Leader(lambda p: (), lambda p, state, view: (state, 3.0 + (prices is None)))
    keys = {"scenarios": scenarios({"a": PAPER["fig8a"]}), "trials": 16, "horizon": 20}
    study = plan(load(keys | {"policies": [{"name": "mine", "leader": leader}]}))
    with pytest.raises(npg_jax.InputError, match=r"cannot be sent to Dask's workers.*generator"):
        pickling.dumps(study)

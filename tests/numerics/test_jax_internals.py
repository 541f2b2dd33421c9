"""JAX's private and unstable names are in one file, and the package plays without them."""

import re
import subprocess
import sys

import pytest

import npg_jax
from tests.helpers import ROOT, write_small

UNSTABLE = re.compile(
    r"\bjax(lib)?(\.|\simport\s.*\b)(_[a-z]|experimental|extend|interpreters|lib\b)"
    r"|\b(dce_jaxpr|Layout|_backends|_registry|serialize_executable|config_states|eval_context)\b"
)
# JAX itself needs its private names, so the package is shown copies of the modules without them.
WITHOUT = """\
import dataclasses, sys, types, npg_jax
assert "jax" not in sys.modules
import jax, jax.interpreters.partial_eval
from npg_jax.numerics import jax_internals

del jax.interpreters.partial_eval.dce_jaxpr
for name in ("experimental.layout", "experimental.serialize_executable", "extend.core"):
    sys.modules[f"jax.{name}"] = None
jax_internals.sys = types.SimpleNamespace(modules={"jax": jax})

print(npg_jax.simulate(sys.argv[1], cache=True)["leader_regret"].sum().item())

@dataclasses.dataclass
class State:
    count: int

jax_internals.pytree_registration(State)(State)
assert jax.tree.leaves(State(3)) == [3] and not jax_internals.has_jax_started()
"""


def test_only_one_file_names_them():
    files = (ROOT / "npg_jax").rglob("*.py")
    assert [x.name for x in files if UNSTABLE.search(x.read_text("utf-8"))] == ["jax_internals.py"]


@pytest.mark.slow
def test_a_sweep_is_played_without_them(tmp_path, monkeypatch):
    config = write_small(tmp_path / "small.yaml")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    regret = subprocess.check_output([sys.executable, "-c", WITHOUT, config], cwd=ROOT)
    assert float(regret) == pytest.approx(npg_jax.simulate(config)["leader_regret"].sum().item())
    assert not list(tmp_path.glob("*.npg-program"))

"""What happens to a card, shown with a plugin whose card is a second client of the CPU.

JAX starts its back ends once, so each test runs a process of its own.
"""

import json
import os
import subprocess
import sys

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.slow

# Like JAX's CUDA plugin, this one reads its options from the environment when it is loaded.
PLUGIN = """\
import os
from jax._src import compiler, hardware_utils, xla_bridge
from jaxlib import xla_client

FAULT, card, seen = os.environ.get("FAULT"), [], {"reserves": None, "programs": 0}

def initialize():
    if FAULT == "loading":
        raise RuntimeError("cuDNN is too old")
    reserves = xla_client.generate_pjrt_gpu_plugin_options().get("preallocate", True)

    def start():
        if FAULT == "starting":
            raise RuntimeError("CUDA_ERROR_OUT_OF_MEMORY")
        seen["reserves"] = reserves
        card.append(xla_client.make_cpu_client())
        return card[0]

    def counting(backend, *arguments, compile=compiler.compile_or_get_cached, **keys):
        seen["programs"] += backend in card
        return compile(backend, *arguments, **keys)

    compiler.compile_or_get_cached = counting
    hardware_utils.has_visible_nvidia_gpu = lambda: True
    xla_bridge.register_backend_factory("cuda", start, priority=500, fail_quietly=False)
"""
CURVE = """\
import npg_jax
line = npg_jax.Demand(lambda params, price: params.theta0 - params.theta1 * price)
"""
START = """\
import json, os, jax, npg_jax, npg_jax.cli
from jax_plugins.mock import card, seen
from npg_jax.engine.devices import Devices
market = {"name": "a", "theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1}
keys = {"scenarios": [market | {"demand": "curve.py:line"}], "trials": 8, "horizon": 5}
def npg(command):
    try:
        npg_jax.cli.main(command.split())
    except SystemExit as end:
        seen["status"] = end.code
"""


@pytest.fixture
def run(tmp_path):
    """Runs a script beside the card, and returns what the card has seen and the messages."""
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins/mock.py").write_text(PLUGIN)
    (tmp_path / "curve.py").write_text(CURVE)
    (tmp_path / "nvidia-smi").touch(0o700)
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_PLAT", "XLA_"))}
    inherited["PYTHONPATH"] = os.pathsep.join([str(tmp_path), str(ROOT)])
    inherited["PATH"] += f"{os.pathsep}{tmp_path}"

    def run(script, **settings):
        command = [sys.executable, "-c", f"{START}{script}\nprint(json.dumps(seen))"]
        done = subprocess.run(
            command, capture_output=True, text=True, cwd=tmp_path, env=inherited | settings
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1]), done.stderr

    return run


def test_work_on_the_cpu_leaves_the_card_free_and_the_program_can_use_it_later(run):
    seen, _ = run("""
npg_jax.dry_run(**keys, policies=["lnpg"], device="cpu")
npg_jax.simulate(**keys, policies=["lnpg", "oracle"], device="cpu")
npg_jax.trace(**keys, policies=["lnpg"], device="cpu", out="figures")
assert seen["programs"] == 0, seen
assert "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ
assert (jax.numpy.arange(3) + 1).device.client in card
assert Devices.find("gpu").mesh.devices[0].client in card
""")
    assert seen["reserves"] is False
    assert seen["programs"] > 0


def test_solving_a_curve_and_checking_a_part_reserve_no_memory(run):
    seen, _ = run('npg_jax.equilibrium(73, 7, 3, "curve.py:line")')
    assert seen == {"reserves": False, "programs": 0}
    assert run('npg_jax.check("curve.py:line")')[0]["reserves"] is False


def test_the_users_own_choice_of_reserving_memory_holds(run):
    assert run('Devices.find("cpu")', XLA_PYTHON_CLIENT_PREALLOCATE="true")[0]["reserves"] is True


@pytest.mark.parametrize(
    "command",
    [
        "sweep paper --dry-run --device cpu",
        "equilibrium --theta0 73 --theta1 7 --sigma 3 --demand curve.py:line",
        "fit sales.csv --price price --quantity sold",
    ],
)
def test_a_command_on_the_cpu_starts_no_card(run, command, tmp_path):
    rows = [f"{2 + i % 7},{60 - 7 * (i % 7) + i % 3}" for i in range(40)]
    (tmp_path / "sales.csv").write_text("\n".join(["price,sold", *rows]))
    assert run(f"npg({command!r})")[0] == {"reserves": None, "programs": 0, "status": 0}


@pytest.mark.parametrize(
    ("fault", "words", "status_of_auto"),
    [("loading", "cuDNN is too old", 0), ("starting", "CUDA_ERROR_OUT_OF_MEMORY", 2)],
)
def test_jaxs_own_error_is_shown(run, fault, words, status_of_auto):
    for device, status in (("gpu", 2), ("auto", status_of_auto)):
        seen, messages = run(f"npg('sweep paper --dry-run --device {device}')", FAULT=fault)
        assert seen["status"] == status
        assert words in messages.partition("JAX said: ")[2]


@pytest.mark.parametrize("platforms", ["", "cuda,cpu"])
def test_a_card_that_cannot_start_does_not_stop_work_on_the_cpu(run, platforms):
    script = 'Devices.find("cpu"); npg("sweep paper --dry-run --device gpu")'
    seen, messages = run(script, FAULT="starting", JAX_PLATFORMS=platforms)
    assert "JAX can use only the CPU" in messages
    assert seen["status"] == 2
    assert "CUDA_ERROR_OUT_OF_MEMORY" in messages.partition("JAX finds no GPU.")[2]

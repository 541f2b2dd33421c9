import gc
import re
import weakref
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import npg_jax
from experiments import precision
from npg_jax.agents.policies import POLICIES
from npg_jax.engine import compiling, devices, kernel
from npg_jax.engine.newsvendor_rules import NewsvendorRules
from npg_jax.numerics.draws import Draws, Stream
from npg_jax.run.jobs import BLOCK_SIZES, Hardware, lay_out
from tests.helpers import DUOPOLY, PAPER, normals, scenarios, study


@pytest.mark.slow
def test_float32_agrees_with_float64_at_200_000_rounds():
    single, double = precision.compare(["lnpg", "ucb"], trials=16, horizon=200_000)
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    assert (abs(single[0] - double[0]) <= precision.allowance(double)).all()
    assert not jax.config.jax_enable_x64


@pytest.mark.usefixtures("unoptimised")
def test_markets_options_seeds_and_horizons_compile_nothing(monkeypatch):
    chex.clear_trace_counter()
    traced_once = chex.assert_max_traces(kernel._advance_on_cpu, n=1)
    monkeypatch.setattr(kernel, "_advance_on_cpu", traced_once)
    kernel.kernel.cache_clear()
    keys = {"scenarios": scenarios(PAPER), "trials": 16}
    first = npg_jax.simulate(**keys, horizon=20, policies=["greedy"])
    second = npg_jax.simulate(**keys, horizon=90, seed=5, policies=[{"name": "greedy", "ridge": 1}])
    assert (first["order"].sel(round=20) != second["order"].sel(round=20)).any()
    with pytest.raises(AssertionError, match="traced > 1 times"):
        npg_jax.simulate(**keys, horizon=20, policies=["lnpg"])
    kernel.kernel.cache_clear()


@pytest.mark.parametrize(
    ("policy", "keys"),
    [
        *(
            pytest.param(policy, {}, marks=[pytest.mark.slow] * (policy != "lnpg"))
            for policy in POLICIES
        ),
        ("lnpg", {"cost": 1, "sigma_known": False, "observe": "sales", "features": normals(1, 1)}),
    ],
)
def test_it_lowers_for_cuda_with_no_callback_or_matrix_product(policy, keys):
    game = npg_jax.make_game(policy, **PAPER["fig5"] | keys)
    games, counts = jax.tree.map(lambda x: jnp.stack([x, x]), game), jnp.full(2, 16, jnp.int32)
    card = devices.Devices(devices.Devices.find("cpu").mesh, "gpu")
    engine = kernel.kernel(card, NewsvendorRules(game.structure))
    states = jax.eval_shape(engine.init, games, jnp.zeros((2, 16), jnp.uint32))
    exported = jax.export.export(engine.advance, platforms=["cuda"])
    text = exported(games, states, counts, jnp.int32(0), jnp.arange(32), None).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search("custom_call @(?!Sharding|xla.sdy)|infeed|outfeed|dot_general|xf64>", text)


def test_only_so_many_kernels_are_kept():
    """Some two hundred would use up the memory maps that Linux allows, and end the process."""
    found, structure = devices.Devices.find("cpu"), npg_jax.make_game(**PAPER["fig5"]).structure
    engine = kernel.kernel(found, NewsvendorRules(structure._replace(static=(("arms", -1),))))
    oldest = weakref.ref(engine.advance)
    del engine
    for arms in range(kernel.MOST_KERNELS):
        assert oldest() is not None
        kernel.kernel(found, NewsvendorRules(structure._replace(static=(("arms", arms),))))
    gc.collect()
    assert oldest() is None


def test_a_compiler_option_that_xla_lacks_is_left_out():
    known = {"xla_disable_hlo_passes": "cse"}
    assert compiling.known_options(known | {"xla_retired": True}) == known


def test_a_gpu_gets_large_blocks():
    cpu, gpu = (
        lay_out(10**6, 0, 1, Hardware(1, kind), BLOCK_SIZES[kind]) for kind in ("cpu", "gpu")
    )
    assert cpu.device_rows * cpu.width <= 5120 < 200_000 < gpu.device_rows * gpu.width


@pytest.mark.slow
def test_the_public_round_is_the_sweeps_under_the_users_own_transforms():
    game = npg_jax.make_game("ucb", seed=3, **PAPER["fig8c"])

    @jax.jit
    @jax.vmap
    def trial(index):
        start = npg_jax.init_state(game, index)
        return jax.lax.scan(partial(npg_jax.play_round, game), start, jnp.arange(1, 151))[1]

    keys = {"scenarios": scenarios({"c": PAPER["fig8c"]}), "seed": 3, "save_trials": True}
    swept = npg_jax.simulate(**keys, policies=["ucb"], trials=64, horizon=150)
    found = np.asarray(trial(jnp.arange(64))["follower_regret"])[:, -1]
    assert found == pytest.approx(swept["final_follower_regret"].values.ravel(), rel=1e-4)


def test_streams_are_normal_and_never_shared():
    def normals(seed, t, stream):
        words = tuple(jnp.uint32(word) for word in divmod(seed, 2**32))
        return Draws(words, jnp.arange(50_000, dtype=jnp.uint32), jnp.int32(t), stream).normal()

    streams = [(1, 1, 0), (2**32 + 1, 1, 0), (2**32, 1, 0), (0, 2, 0), (1, 2, 0), (1, 1, 1)]
    drawn = np.array([normals(seed, t, Stream(stream)) for seed, t, stream in streams])
    assert abs(np.corrcoef(drawn) - np.eye(len(streams))).max() < 0.02
    assert stats.kstest(drawn.ravel(), "norm").pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("effort", compiling.Effort)
def test_a_cpu_copies_no_q_table(effort):
    policy = {"name": "lnpg", "follower": "q_learning", "prices": 7}
    (cell,) = study(DUOPOLY, policies=[policy], metrics=["profit_gain"]).cells
    init, advance = kernel.kernel(devices.Devices.find("cpu").at_most(1), cell.rules, effort)
    games = cell.rules.games([cell.values], 0)
    states = jax.eval_shape(init, games, np.zeros((1, 16), np.uint32))
    arguments = np.ones(1, np.int32), np.int32(0), np.ones(1, np.int32), None
    text = advance.lower(games, states, *arguments).compile().as_text()
    on_tables = {*re.findall(r"= f32\[(?:1,)?16,343\]\S* ([\w-]+)\(", text)}
    assert on_tables & {"scatter", "dynamic-update-slice"}
    assert not on_tables & {"copy", "select", "transpose"}

import itertools

import jax.numpy as jnp
import pytest

import npg_jax
from npg_jax import Belief, Demand, Follower, InputError, Leader, Metric
from npg_jax.agents.policies import POLICIES
from npg_jax.market.curves import DEMANDS
from tests.helpers import ROOT


def stateless(params):
    return ()


@pytest.mark.slow
@pytest.mark.parametrize(
    "part",
    [
        *POLICIES,
        *DEMANDS,
        {"name": "cvp", "follower": "exact", "opening": "none", "history": 5},
        f"{ROOT}/configs/pull_to_centre.py:follower",
        f"{ROOT}/configs/pull_to_centre.py:excess_order",
        Demand(lambda params, price: params.theta0 * jnp.exp(-params.theta1 * price)),
        Belief(stateless, lambda params, state, evidence: (state, evidence.estimate[:2])),
    ],
    ids=lambda part: str(part)[-20:] if isinstance(part, str | dict) else type(part).__name__,
)
def test_a_sound_part_passes(part):
    assert npg_jax.check(part) is None


calls = itertools.count()


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (Leader(stateless, lambda p, s, view: (s, float(next(calls)))), "not pure"),
        (Leader(lambda p: 0, lambda p, s, view: (0.5, 1.0)), "changed the state"),
        (Follower(stateless, lambda p, s, offer: (s, 1.0)), "retail_price, order"),
        (
            Metric(lambda r: jnp.log(1000 - r.trade.demand)),
            "round 1 of the market 'large'.*checked",
        ),
        (Demand(lambda params, price: 1 + price), "rises"),
        ("lngp", "Did you mean 'lnpg'"),
        (3, "not a int"),
    ],
)
def test_a_faulty_part_fails(part, message):
    with pytest.raises(InputError, match=message):
        npg_jax.check(part)

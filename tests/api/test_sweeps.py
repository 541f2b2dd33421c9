import pytest

import npg_jax
from tests.helpers import PAPER, scenarios


@pytest.mark.usefixtures("quick_compiler", "unoptimised")
@pytest.mark.parametrize("function", [npg_jax.simulate, npg_jax.dry_run, npg_jax.trace])
def test_a_warning_about_the_config_points_at_the_caller(function):
    with pytest.warns(UserWarning, match="no standard error") as caught:
        function(scenarios=scenarios({"a": PAPER["fig5"]}), policies=["lnpg"], trials=1, horizon=1)
    assert {warning.filename for warning in caught} == {__file__}

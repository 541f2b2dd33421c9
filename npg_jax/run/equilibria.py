"""Equilibria that need a user's code or tables. They are stored, for reports drawn without."""

from typing import Any

from npg_jax.config.study import Study
from npg_jax.market.equilibrium import solve
from npg_jax.market.features import level_range
from npg_jax.market.scenario import Scenario
from npg_jax.market.truth import identity
from npg_jax.store.results import evenly_sampled


def _keys(scenario: Scenario) -> dict[str, Any]:
    """With any features at their means."""
    level = scenario.theta0 + level_range(scenario.features)[0]
    return scenario.keys | {"theta0": level, "sigma_known": True, "observe": "demand"}


def of_own_curves(study: Study) -> list[dict[str, Any]]:
    cells = {
        (cell.scenario, cell.setting.scenario.demand, identity(cell.setting.scenario)): cell
        for cell in study.cells
        if cell.demand_code or cell.setting.scenario.features
    }
    return [
        {
            "name": cell.scenario,
            "market": _keys(cell.setting.scenario),
            "solved": solve(*cell.rules.form.on_host([cell.setting.scenario])),
        }
        for cell in evenly_sampled(list(cells.values()))
    ]

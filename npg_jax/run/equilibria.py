"""The equilibria of users' own curves. They are stored, since a report cannot run that code."""

from typing import Any

from npg_jax.config.study import Study
from npg_jax.market.equilibrium import solve
from npg_jax.market.truth import identity
from npg_jax.store.results import evenly_sampled


def of_own_curves(study: Study) -> list[dict[str, Any]]:
    cells = {
        (cell.scenario, cell.setting.scenario.demand, identity(cell.setting.scenario)): cell
        for cell in study.cells
        if cell.demand_code
    }
    return [
        {
            "name": cell.scenario,
            "market": cell.setting.scenario.keys,
            "solved": solve(*cell.rules.form.on_host([cell.setting.scenario])),
        }
        for cell in evenly_sampled(list(cells.values()))
    ]

"""Writes `numbers.json` from the installed package. It was run with release 0.1.0."""

import json
from pathlib import Path

import npg_jax

HERE = Path(__file__).parent
PRECISIONS = ("float64", "float32")


def numbers(results):
    """By policy: its cells' keys, and each metric's mean in the last round."""
    final = results.sel(statistic="mean").isel(round=-1)
    metrics = [name for name in results.data_vars if "round" in results[name].dims]
    return {
        str(policy): {
            "cell_key": cells["cell_key"].values.ravel().tolist(),
            **{
                name: [float(f"{x:.10g}") for x in cells[name].values.flat]
                for name in metrics
                if cells[name].notnull().all()
            },
        }
        for policy, cells in final.groupby("policy")
    }


if __name__ == "__main__":
    lines = [
        f'"{config} {precision} {policy}": {json.dumps(found)}'
        for config in ("policies", "program")
        for precision in PRECISIONS
        for policy, found in numbers(
            npg_jax.simulate(HERE / f"{config}.yaml", precision=precision)
        ).items()
    ]
    (HERE / "numbers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

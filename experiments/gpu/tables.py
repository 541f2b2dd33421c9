"""Print what the preset `calvano` does with its Q-tables on an A100. No card is needed.

A round should only write single entries of a table. Any other operation whose result is a whole
table, such as a copy, is listed by its name.
"""

import json
import re

import jax

from experiments.gpu import a100
from npg_jax import cli
from npg_jax.config.documents import read_config
from npg_jax.engine.kernel import STRIDE

_ENTRIES = 15**3
_WITHOUT_WORK = {"parameter", "get-tuple-element", "bitcast", "fusion"}  # A fusion's parts count.


def tables() -> None:
    """Compile the preset's round, and print its launches and the operations on whole tables."""
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    config = read_config("calvano")[0].data | {"horizon": 1000}
    compiler = a100.SweepCompiler(lists_launches=True).follow(config)
    program = next(x.program for x in compiler.compilations if x.name == "advance")
    results = re.findall(r"= f32\[([\d,]+)\]\S* ([\w-]+)\(", program.text)
    of_tables = [name for shape, name in results if str(_ENTRIES) in shape.split(",")]
    work = program.work(turns=1000 / STRIDE)
    found = {
        "writes": of_tables.count("scatter"),
        "other_operations": [x for x in of_tables if x not in {"scatter", *_WITHOUT_WORK}],
        "launches_per_round": round(work.launches / 1000, 1),
        "syncs_per_round": round(work.syncs / 1000, 3),
    }
    print(json.dumps(found, indent=2))


if __name__ == "__main__":
    cli.run(tables)

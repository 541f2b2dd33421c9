"""The values that `npg doctor` compares with. Run as a module, this writes their file again."""

import json

import numpy as np

from npg_jax.api import device_check as case
from npg_jax.store.earlier_releases import METRICS, REGRETS
from tests import reference


def values(policy):
    def trial(index):
        if policy == "ucb":
            choose = reference.ucb(case.POLICIES["ucb"]["arms"])
        else:
            choose = reference.stackelberg(case.MARKET["grid_points"])
        return reference.play(case.MARKET, choose, case.HORIZON, case.SEED, index)

    ranked, sampled = (
        list(map(trial, x)) for x in (range(case.RANKED_TRIALS), case.SAMPLED_TRIALS)
    )
    found = {f"final {name}": [rounds[name][-1] for rounds in sampled] for name in REGRETS}
    for name in METRICS:
        at_rounds = [rounds[name][np.array(case.ROUNDS) - 1] for rounds in ranked]
        found[f"quartiles of {name}"] = np.quantile(at_rounds, [0.25, 0.5, 0.75], axis=0).tolist()
    return found


if __name__ == "__main__":
    policies = []
    for policy in case.POLICIES:  # One line for each quantity.
        lines = (f'    "{name}": {json.dumps(found)}' for name, found in values(policy).items())
        policies.append(f'  "{policy}": {{\n' + ",\n".join(lines) + "\n  }")
    case.STORED.write_text("{\n" + ",\n".join(policies) + "\n}\n")

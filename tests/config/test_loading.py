import shlex

import pytest

from npg_jax import InputError
from npg_jax.config.documents import presets
from npg_jax.config.planning import plan
from npg_jax.config.schema import load

CLEAN = """\
seed: 10
trials: 20000
horizon: 1000
policies: [lnpg, {name: ucb, arms: 50}]
scenarios:
  - {name: café, theta0: 18, theta1: 7, sigma: 3.2, kappa: 0.001}
  - name: b
    theta0: 73
    theta1: 7
    sigma: 3.2
    kappa: 0.001
"""
BOMB = "a: &a [x, x, x, x, x, x, x, x]\n" + "".join(
    f"{new}: &{new} [{', '.join([f'*{old}'] * 8)}]\n"
    for old, new in zip("abcdefghi", "bcdefghij", strict=True)
)


@pytest.fixture
def study(tmp_path):
    def read(content=CLEAN, *assignments):
        (tmp_path / "c.yaml").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return plan(load(tmp_path / "c.yaml", assignments))

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("20000", "2e4"),
        CLEAN.replace("20000", "20_000"),
        CLEAN.replace("20000", '"20000"'),
        CLEAN.replace("0.001", "1e-3"),
        CLEAN.replace("seed: 10", "seed: 010"),
        CLEAN.replace("lnpg", "LNPG"),
        CLEAN.replace("é", "e\u0301"),
        CLEAN.replace(": ", ":\u00a0"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("- {name", "- &base {name").partition("    theta1")[0] + "    <<: *base\n",
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
    ],
)
def test_ways_of_typing_the_same_config(study, content):
    typed, clean = study(content), study()
    assert typed.resolved == clean.resolved
    assert typed.keys == clean.keys
    assert bool(typed.warnings) == (content == CLEAN.encode("cp1252"))


@pytest.mark.parametrize("name", ["no", "2024", "1.50", "null", "../x", "=1+1"])
def test_names_stay_text(study, name):
    assert study(CLEAN.replace("name: b", f"name: {name}")).cells[-1].scenario == name


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizn", "line 3: horizn: unknown key. Did you mean 'horizon'"),
        ("    sigma", "    sigam", r"line 10: scenarios\[1\].sigam: .*'sigma'"),
        ("lnpg", "lngp", r"line 4: policies\[0\]: unknown policy 'lngp'. Did you mean 'lnpg'"),
        ("arms", "arm", r"line 4: policies\[1\].arm: .*'arms'"),
        ("    theta1: 7\n", "", r"line 7: scenarios\[1\].theta1: is missing"),
        ("trials: 20000\n", "", "trials: is missing"),
        ("theta0: 73", "theta0:", "line 8: .*theta0: has no value"),
        ("theta0: 73", "theta0: .nan", "line 8: .*theta0: must be a finite number"),
        ("theta0: 73", "theta0: inf", "line 8: .*theta0: must be a finite number"),
        ("theta0: 73", "theta0: [1, 2]", "theta0: .*under `grid`"),
        ("theta0: 73", "theta0: 7300", "line 9: .*choke price .* Set price_max near"),
        ("theta0: 73", "theta0: 1", "choke price .* must be from 0.5 to 50"),
        ("sigma: 3.2,", "sigma: -1,", "line 6: .*sigma: must be from 0"),
        ("sigma: 3.2,", "sigma: 3,2,", "line 6: .*sigma: '3,2' has a comma"),
        ("sigma: 3.2\n", "sigma: 3,2\n", "line 10: .*sigma: '3,2' has a comma"),
        ("20000", "20,000", "line 2: trials: '20,000' has a comma"),
        ("20000", "2.5", "line 2: trials: must be a whole number"),
        ("20000", "true", "line 2: trials: must be a finite number"),
        ("20000", "1e15", "line 2: trials: must be from 1 to 4,000,000,000"),
        ("20000", "1e999999999", "line 2: trials: must be from"),
        ("1000", "1e9", "line 3: horizon: must be from 1 to 100,000,000"),
        ("arms: 50", "arms: 1e6", "arms: must be from 2 to 2,000"),
        ("seed: 10", "seed: 10\nseed: 3", "line 2: seed: is also on line 1"),
        ("name: b", "name: café", r"line 7: scenarios\[1\].name: 'café' is used twice"),
        ("[lnpg,", "[ucb,", "line 4: .*'ucb' is used twice. Give each its own `label`"),
        ("    theta0", "\ttheta0", "line 8: theta0: YAML forbids this tab"),
        ("50}]", "50}", "line 5: not valid YAML"),
        ("seed: 10", "grid: {kapa: [1]}", "line 1: grid.kapa: .*'kappa'"),
        ("seed: 10", "grid: {kappa: [0,5, 1,5]}", "line 1: grid.kappa: '0,5' has a comma"),
        ("seed: 10", "grid: {kappa: [1, 1]}", "grid.kappa: .*each only once"),
        ("seed: 10", "grid: {kappa: {from: 0, to: 1, points: 3, scale: log}}", "positive ends"),
        (
            "seed: 10",
            "grid: {kappa: {from: 0, to: 1, points: 9e4}}",
            "360,000 cells, past the limit",
        ),
        ("seed: 10", "figures: {f: [c]}", "figures.f: there is no scenario 'c'"),
        pytest.param(CLEAN, "# nothing\n", "the config is empty", id="empty"),
        pytest.param("seed: 10", BOMB, "aliases or nesting pass the limit", id="aliases"),
        pytest.param("seed: 10", "a: &a [*a]", "aliases or nesting pass the limit", id="cycle"),
        pytest.param("seed: 10", "#" * 10**6, "larger than the limit of 1 MB", id="large"),
    ],
)
def test_refusals_name_the_key_and_line(study, old, new, message):
    with pytest.raises(InputError, match=message):
        study(CLEAN.replace(old, new))


SMALLEST = {
    "trials": 2,
    "horizon": 3,
    "policies": "lnpg",
    "scenarios": [{"name": "a", "theta0": 73, "theta1": 7, "sigma": 3, "kappa": 1}],
}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"horizon": 0, "sede": 1}, "sede: unknown key. Did you mean 'seed'?"),
        ({1: 2}, "[1]: Keys should be strings."),
        ({"save_trials": None}, "save_trials: must be true or false, not None."),
        ({"block_size": None}, "block_size: has no value."),
        ({"policies": []}, "policies: is empty."),
        ({"policies": {"name": "lnpg"}}, "policies: must be a list"),
        ({"policies": ["lnpg", 3]}, "policies[1]: must be a mapping"),
        ({"policies": [{"label": "a"}]}, "policies[0].name: is missing."),
        ({"policies": [{"name": "ucb", 1: 2}]}, "policies[0][1]: Keys should be strings."),
        ({"scenarios": "a"}, "scenarios: must be a list"),
        ({"scenarios": ["a"]}, "scenarios[0]: must be a mapping"),
        ({"metrics": ["order", None]}, "metrics[1]: must be a line of 1 to 100 characters"),
        ({"extra_metrics": None}, "extra_metrics: must be a mapping"),
        ({"figures": {"f": []}}, "figures.f: is empty."),
        ({"grid": {1: [2]}}, "grid[1]: Input should be a valid string."),
        ({"grid": {"kappa": {"from": 1, "to": 2}}}, "grid.kappa: has the keys from, to."),
        ({"grid": {"kappa": {"from": 1, "to": 2, "points": 1}}}, "grid.kappa: `points` must be"),
    ],
)
def test_a_value_of_the_wrong_shape_is_refused_at_its_key(keys, message):
    with pytest.raises(InputError) as refusal:
        load(SMALLEST | keys)
    assert str(refusal.value).startswith(f"config: {message}")


def test_a_word_or_any_iterable_will_do_for_a_list():
    keys = {"policies": iter(["lnpg"]), "metrics": "order", "figures": {"f": "a"}}
    resolved = plan(load(SMALLEST | keys)).resolved
    assert (resolved["metrics"], resolved["figures"]) == (["order"], {"f": ["a"]})
    assert list(resolved) == [
        *("seed", "trials", "horizon", "price_max", "grid_points", "precision", "save_trials"),
        *("metrics", "policies", "scenarios", "figures"),
    ]


def test_set_reaches_any_key(study):
    changes = ["trials=5", "scenarios.café.sigma=0", "scenarios.1.kappa=2", "policies.LNPG.ridge=1"]
    changed = study(CLEAN, *changes, "grid.arms={from: 2, to: 200, points: 3, scale: log}")
    assert changed.config.trials == 5
    scenario, options = changed.cells[0].values
    assert (scenario.sigma, options["ridge"]) == (0, 1)
    assert changed.cells[-1].values.scenario.kappa == 2
    assert changed.axes == {"arms": [2, 20, 200]}
    assert (len(changed.cells), len(set(changed.keys))) == (12, 8)  # LNPG has no arms.


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("trials", "write KEY=VALUE"),
        ("trails=3", "--set: trails: unknown key"),
        ("scenarios.x.sigma=1", "there is no entry 'x'"),
        ("seed.a=1", "seed is a single value"),
    ],
)
def test_bad_assignments(study, assignment, message):
    with pytest.raises(InputError, match=message):
        study(CLEAN, assignment)


def test_a_large_kappa_is_warned_of(study):
    assert (
        "kappa is too large for the units of b." in study(CLEAN, "scenarios.b.kappa=20").warnings[0]
    )


@pytest.mark.parametrize("name", presets())
def test_a_preset_resolves_to_a_config_of_the_same_cells(name, monkeypatch):
    monkeypatch.chdir(presets()[name].parent)
    preset = plan(load(name))
    assert plan(load(preset.resolved)).keys == preset.keys
    assert not preset.warnings


OVERRIDDEN = {
    "trials": 8,
    "horizon": 20,
    "policies": ["ucb"],
    "scenarios": [
        {
            **{"name": "my shop", "theta0": 73, "theta1": 7, "sigma": 3, "kappa": 1},
            "price_max": 40,
            "features": [{"name": "heat", "kind": "normal", "effect": 1}],
            "drift": {"kind": "jump", "at": 5, "theta0": 0.9},
        }
    ],
    "grid": {"scenario.sigma": [2, 4], "arms": 20, "grid_points": [901, 5001]},
}
OVERRIDDEN["grid"] |= {"features.heat.effect": [1, 2], "drift.0.at": [5, 6]}


@pytest.mark.parametrize(
    "assignment",
    [
        "price_max=30",
        "grid_points=701",
        "scenarios.0.sigma=5",
        "policies.ucb.arms=7",
        "scenarios.0.features.heat.effect=3",
        "scenarios.0.drift.at=9",
    ],
)
def test_a_set_that_changes_no_cell_is_warned_of_with_a_spelling_that_does(assignment):
    unchanged, idle = plan(load(OVERRIDDEN)), plan(load(OVERRIDDEN, [assignment]))
    assert (idle.keys, unchanged.warnings) == (unchanged.keys, [])
    (warning,) = idle.warnings
    assert warning.startswith(f"--set {assignment} changes no cell")
    _, spelling = shlex.split(warning.partition("Use ")[2].removesuffix("."))
    mended = plan(load(OVERRIDDEN, [spelling]))
    assert ({*mended.keys} & {*unchanged.keys}, mended.warnings) == (set(), [])


def test_only_a_key_that_is_overridden_everywhere_is_warned_of():
    assert not plan(load(OVERRIDDEN, ["trials=8", "scenarios.0.theta0=70"])).warnings
    assert not plan(load("paper", ["scenarios.fig5.price_max=20", "price_max=40"])).warnings
    (warning,) = plan(load(OVERRIDDEN, keys={"price_max": 30})).warnings
    assert warning.endswith("Use **{'scenarios.my shop.price_max': 30}.")
    with pytest.raises(InputError, match=r"--set: sigma: is a key of each scenario\. Set scen"):
        load("paper", ["sigma=2"])

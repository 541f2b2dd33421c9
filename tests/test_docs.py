"""The README, the docs and the studies' write-ups, followed as written.

`sh` and `python` blocks run in order. A block that starts with a file's name is saved as that file.
"""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest

import npg_jax
from npg_jax.agents.policies import POLICIES
from npg_jax.config.schema import CONFIG_KEYS
from npg_jax.engine.metrics import BUILT_IN
from npg_jax.market.scenario import KEYS
from npg_jax.store.earlier_releases import REGRETS
from tests.expected import ROUND_1000
from tests.helpers import ROOT

README, PAGES = ROOT / "README.md", {page.stem: page for page in sorted(ROOT.glob("docs/*.md"))}
STUDIES = {f"study-{x.parent.name}": x for x in sorted(ROOT.glob("experiments/*/README.md"))}
WRITTEN = PAGES | STUDIES
BLOCK = re.compile(r"(?ms)^```(sh|python|yaml)\n(.*?)^```")


def follow(page, npg):
    """Returns the names that the page's Python defines."""
    shutil.copytree(ROOT / "examples", "examples")
    names = {}
    for language, text in BLOCK.findall(page.read_text()):
        if file := re.match(r"# (\w+\.\w+)\n", text):
            Path(file[1]).write_text(text)
        elif language == "python":
            exec(compile(text, page, "exec"), names)
        else:
            for program, *arguments in map(shlex.split, text.splitlines()):
                status, _, errors = npg(*arguments)
                assert (program, status) == ("npg", 0), errors
                assert "Warning" not in errors
    return names


@pytest.mark.slow
def test_the_readme_and_the_papers_32_means(npg):
    assert follow(README, npg)["curve"][-1] == pytest.approx(57.2, abs=0.1)
    assert Path("results/shop/report.html").is_file()
    final = npg_jax.load_results("results/paper").sel(round=1000, statistic=["mean", "stderr"])
    table = re.findall(r"(?m)^\| (fig\w+) \| (\w+) \| (.*) \|$", README.read_text())
    assert len(table) == len(ROUND_1000)
    for scenario, policy, row in table:
        cell = final.sel(scenario=scenario, policy=policy)
        for name, shown in zip(REGRETS, row.split(" | "), strict=True):
            # Another CPU rounds differently, which can move a mean by a part of its error.
            mean, error = map(float, shown.split(" ± "))
            assert cell[name].values == pytest.approx([mean, error], abs=0.06 + error / 4)
        expected = ROUND_1000[scenario, policy]
        for name, (value, error) in zip((*REGRETS, "coverage"), expected, strict=True):
            mean, own_error = cell[name].values
            assert abs(mean - value) <= 4 * np.hypot(error, own_error) + 0.003 * abs(value)


@pytest.mark.slow
def test_the_tutorial(npg):
    assert follow(PAGES["own-policies"], npg)["results"].sizes["policy"] == 2
    assert sum(len(file.read_text().splitlines()) for file in Path().glob("climber.*")) < 30
    results = npg_jax.load_results("results/climber")
    prices = results["wholesale_price"].sel(policy="climber", statistic="median", round=200)
    assert prices.values.ravel() == pytest.approx(4.6, rel=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_notebook_shows_a_bar_a_figure_and_a_table(tmp_path):
    notebook = nbformat.read(ROOT / "examples/tutorial.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.get("data", {}) for output in outputs]
    assert any('<progress value="1.000">' in data.get("text/html", "") for data in shown)
    assert any("image/png" in data for data in shown)
    assert any("\\toprule" in output.get("text", "") for output in outputs)
    assert not [output for output in outputs if output.get("name") == "stderr"]


def has_own_examples(name):
    blocks = set(BLOCK.findall(WRITTEN[name].read_text())) - set(BLOCK.findall(README.read_text()))
    return bool(blocks) and name not in ("own-policies", "clusters")


@pytest.mark.slow
@pytest.mark.parametrize("name", list(filter(has_own_examples, WRITTEN)))
def test_the_examples_of_a_page_run(name, npg):
    follow(WRITTEN[name], npg)


@pytest.mark.slow
def test_the_local_cluster_of_the_page_on_clusters(npg):
    follow(PAGES["clusters"], npg)
    done = subprocess.run([sys.executable, "on_dask.py"], capture_output=True, text=True)
    assert f"```text\n{done.stdout}```" in PAGES["clusters"].read_text(), done.stderr
    assert Path("results/on-dask/report.html").is_file()


@pytest.mark.parametrize("page", [README, *WRITTEN.values()], ids=["README", *WRITTEN])
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_every_key_metric_policy_and_option_is_documented():
    options = [option for policy in POLICIES.values() for option in policy.options]
    for page, names in {
        "config-keys": [*CONFIG_KEYS, *KEYS, *options],
        "model": BUILT_IN,
        "policies": [*POLICIES, *options],
        "python": npg_jax.__all__,
    }.items():
        assert set(names) <= set(re.findall(r"`(\w+)[`(]", PAGES[page].read_text()))


def test_the_reference_has_every_exported_name():
    listed = re.findall(r"(?m)^- \[`npg_jax\.(\w+)`\]", PAGES["reference"].read_text())
    assert sorted(listed) == sorted(npg_jax.__all__)


def test_the_findings_link_to_every_study():
    linked = re.findall(r"\(\.\./experiments/(\w+)/README\.md\)", PAGES["findings"].read_text())
    assert sorted(linked) == sorted(page.parent.name for page in STUDIES.values())


def test_the_readme_lists_the_pages_in_the_order_of_the_site():
    navigation = (ROOT / "mkdocs.yml").read_text().partition("Home: index.md")[2]
    in_site = re.findall(r"([\w-]+)\.md", navigation)
    in_readme = re.findall(r"\| \[[^]]+\]\(docs/([\w-]+)\.md\) \|", README.read_text())
    assert in_readme == in_site
    assert sorted(in_site) == sorted(PAGES)


def test_the_files_that_the_developers_page_names_exist():
    for path in re.findall(r"`([\w/]+(?:\.py|/))`", PAGES["development"].read_text()):
        assert (ROOT / "npg_jax" / path).exists() or (ROOT / path).exists(), path

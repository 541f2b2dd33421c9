"""Figures are the same whether or not a second process draws them."""

import subprocess
import sys
from unittest import mock

import psutil
import pytest

import npg_jax
from npg_jax.errors import Caution
from npg_jax.report import figure_process, figures
from npg_jax.report.publish import report_files
from tests.helpers import ROOT, SMALL

# Runs `npg sweep` in a process that cannot draw the figures itself.
CANNOT_DRAW = """\
from npg_jax import cli
from npg_jax.engine import machine
from npg_jax.report import publish

def load_matplotlib():
    from npg_jax.report import figures
    del figures.render_all

machine.cores, publish.load_matplotlib = lambda: 2, load_matplotlib
cli.main()
"""
WAITS = """\
from npg_jax.report import figure_process
with figure_process.start():
    print(flush=True)
    input()
"""


@pytest.fixture(scope="module")
def results():
    return npg_jax.load_results(ROOT / "tests/fixtures/format-1")


@pytest.fixture(scope="module")
def drawn_here(results):
    return report_files(results, with_figures=True)


def test_it_draws_the_same_bytes(results, drawn_here):
    with figure_process.start() as second, mock.patch.object(figures, "render_all") as draw_here:
        assert report_files(results, True, second) == drawn_here
    draw_here.assert_not_called()


@pytest.mark.parametrize("fault", ["cannot start", "dies"])
def test_figures_are_drawn_here_if_it_fails(results, drawn_here, monkeypatch, tmp_path, fault):
    if fault == "dies":
        monkeypatch.setenv("PYTHONHOME", str(tmp_path))
    else:
        monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    with figure_process.start() as second:
        assert report_files(results, True, second) == drawn_here


@pytest.mark.slow
def test_its_warnings_are_not_lost(results):
    rare = "\U00013000\U00016a40\U0001e900\U0002a6d6"
    renamed = results.assign_coords(policy=[rare + x for x in results["policy"].values])
    with figure_process.start() as second:
        second.send_results(renamed)
        assert second.receive_figures() is None
    with pytest.warns(Caution, match="No installed font"):
        list(figures.render_all(renamed))


@pytest.mark.slow
def test_a_brief_sweep_uses_it_and_so_does_the_same_sweep_again(tmp_path):
    (tmp_path / "small.yaml").write_text(SMALL)
    command = [sys.executable, "-c", CANNOT_DRAW, "sweep", "small.yaml", "--out", "out"]
    for _ in range(2):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    assert list(tmp_path.glob("out/*.pdf"))


@pytest.mark.slow
def test_it_does_not_outlive_a_sweep_that_is_killed():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WAITS], **pipes) as sweep:
        sweep.stdout.readline()
        (second,) = psutil.Process(sweep.pid).children()
        sweep.kill()
    for _ in range(60):
        if psutil.wait_procs([second], timeout=1)[0] or second.status() == psutil.STATUS_ZOMBIE:
            return
    pytest.fail("It is still running.")

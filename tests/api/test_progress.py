import re
import types

import pytest

import npg_jax
from npg_jax.api import progress
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.engine import kernel
from npg_jax.run import jobs
from tests.helpers import PAPER, scenarios

KEYS = {"scenarios": scenarios({"a": PAPER["fig8a"]}), "trials": 10, "horizon": 100}


class Lines(progress.Display, list):
    def show(self, share, status, is_pause=False):
        self.append(status)


def test_the_estimate_leaves_out_compiling_and_counts_a_slow_policy_to_come(monkeypatch):
    study = plan(load(KEYS | {"policies": ["lnpg", "oful"]}))
    quick, slow = waiting = list(jobs.jobs(study, study.keys, jobs.Hardware(1, "cpu")))
    clock, lines = types.SimpleNamespace(monotonic=iter([500, 600, 601]).__next__), Lines()
    monkeypatch.setattr(progress, "time", clock)
    report = progress.ProgressReporter(waiting, "1 core", lines, print)
    report.compiling(slow)
    report.expect(quick, 0.02)
    report.expect(slow, 0.05)
    for done in (0, 100, 200):
        report(quick, done)
    assert lines[0] == "  0%  compiling oful for 1 core"
    assert [re.findall(r"\d:\d+:\d+", line)[0] for line in lines[1:]] == [
        *("0:01:10", "0:01:08", "0:00:58")
    ]


def test_a_sweep_says_that_it_compiles_only_when_it_does(capsys):
    kernel.kernel.cache_clear()
    for compiles in (True, False):
        npg_jax.simulate(**KEYS, policies=["lnpg"], progress=True)
        assert ("compiling lnpg" in capsys.readouterr().err) == compiles


@pytest.mark.slow
def test_every_kernel_of_a_large_sweep_is_timed_before_play(monkeypatch):
    guessed = {}
    monkeypatch.setitem(jobs.WORTH_FULL_EFFORT, "cpu", 0)
    monkeypatch.setattr(
        progress.ProgressReporter, "expect", lambda _, job, s: guessed.update({job.first.policy: s})
    )
    npg_jax.simulate(**KEYS, policies=["lnpg", "greedy"])
    assert (list(guessed), min(guessed.values()) > 0) == (["lnpg", "greedy"], True)

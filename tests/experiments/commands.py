"""Running an experiment as the manual shows it."""

import subprocess
import sys

from tests.helpers import ROOT


def output_of(name, *flags):
    """Run `python -m experiments.NAME`, which must succeed with no NaN, and return its output."""
    command = [sys.executable, "-m", f"experiments.{name}", *map(str, flags)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    assert "nan" not in done.stdout.replace("%", " ").split()
    return done.stdout

"""Checking that this machine's devices give the right numbers, and how fast they are.

Each kind of device is checked by `device_check` in a new process. So a crash can be reported, no
compiled code is at hand to flatter the times, and the caller's own JAX is left as it was. This
module does not import JAX, whose installation may be what is broken.
"""

import json
import os
import platform
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import TypedDict

from npg_jax import __version__
from npg_jax.engine import machine

_LIBRARIES = re.compile(r"jax|jaxlib|jax[-_](cuda|rocm).*|numpy|scipy|xarray")
_REPORTED_SETTINGS = ("CUDA_VISIBLE_DEVICES", "JAX_PLATFORMS", "XLA_FLAGS")
_PATIENCE = 900  # The seconds after which a device is taken to have hung.
_LOG_LINES = 40
_SETTINGS = {
    "JAX_ENABLE_COMPILATION_CACHE": "false",
    "CUDA_CACHE_DISABLE": "1",
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # The caller may hold most of a card's memory.
}


class Check(TypedDict):
    """The outcome of playing the case with one policy, precision and effort of the compiler."""

    policy: str
    precision: str
    effort: str
    compile_seconds: float
    """How much longer the first sweep took than the same sweep again, by the clock."""
    ns_per_round: float
    """The time of one round of one trial, in a whole sweep whose code is compiled already."""
    timed_trials: int
    timed_rounds: int
    difference: float | None
    """The largest relative difference from the right values, or None if one is not finite."""
    tolerance: float
    mismatches: list[str]
    """The quantities that differ by more than the tolerance."""


class DeviceReport(TypedDict):
    """What was found of one kind of device."""

    kind: str
    """`cpu` or `gpu`. It is `auto` if JAX failed before it had chosen."""
    name: str | None
    """How many devices there are and what they are called, or None if none started."""
    runtime: str | None
    """The version of the software that JAX drives them with."""
    faults: str
    """What JAX said of the back ends that failed to start. It is empty if none did."""
    checks: list[Check]
    error: str | None
    """Why the checks did not finish, or None if they did."""
    log: list[str]
    """The last lines that JAX and its libraries printed."""


class Diagnosis(TypedDict):
    """What `doctor` returns."""

    ok: bool
    versions: dict[str, str]
    machine: dict[str, str]
    devices: list[DeviceReport]
    warnings: list[str]


def doctor(device: str = "auto") -> Diagnosis:
    """Play a small case on each kind of device, and compare its numbers with stored float64 ones.

    This is what `npg doctor` does. It takes some tens of seconds, and neither reads nor writes a
    cache. A device that gives wrong numbers, cannot start or crashes raises no error here.

    Args:
        device: `"cpu"` or `"gpu"` to check only that kind, or `"auto"` for every kind that JAX has.

    Returns:
        The dict that `npg doctor --json` prints. `ok` is true if every check finished and passed.
        `versions` and `machine` describe the installation, and `warnings` names an NVIDIA card that
        JAX cannot use, or a CUDA plugin that does not match jaxlib. `devices` has an entry for each
        kind, with its `name`, its `checks`, and any `error` that ended them. Each check has
        `compile_seconds`, `ns_per_round`, the largest relative `difference`, its `tolerance`, and
        the `mismatches` that are beyond it.

    Raises:
        InputError: If `device` names no kind of device.
    """
    machine.check_kind(device)
    reports, warnings = [_check_device(device)], []
    installed = machine.installed_versions()
    if device == "auto" and reports[0]["kind"] != "cpu":
        reports.append(_check_device("cpu"))
    elif device == "auto" and machine.has_nvidia_card():
        warnings.append(f"{machine.UNUSABLE_CARD} {reports[0]['faults']}{machine.card_advice()}")
    if (mismatch := machine.plugin_mismatch(installed)) not in "".join(warnings):
        warnings.append(mismatch)
    return Diagnosis(
        ok=all(map(_has_passed, reports)),
        versions=_versions(installed),
        machine={
            "system": platform.platform(),
            "processor": machine.processor().get("model name", platform.machine()),
            **{name: os.environ[name] for name in _REPORTED_SETTINGS if name in os.environ},
        },
        devices=reports,
        warnings=warnings,
    )


def _has_passed(report: DeviceReport) -> bool:
    return report["error"] is None and not any(check["mismatches"] for check in report["checks"])


def _versions(installed: dict[str, str]) -> dict[str, str]:
    libraries = {name: installed[name] for name in sorted(filter(_LIBRARIES.fullmatch, installed))}
    return {"npg-jax": __version__, "python": platform.python_version(), **libraries}


def _check_device(kind: str) -> DeviceReport:
    """Run `device_check` in a new process, and gather what it found before it ended."""
    environment = os.environ | _SETTINGS | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    if kind == "cpu":  # A broken card must not keep the CPU from being checked.
        environment["JAX_PLATFORMS"] = "cpu"
    with tempfile.TemporaryDirectory() as folder:
        findings = Path(folder, "findings")
        findings.touch()
        command = [sys.executable, "-P", "-m", "npg_jax.api.device_check", kind, str(findings)]
        try:
            done = subprocess.run(command, capture_output=True, env=environment, timeout=_PATIENCE)
            log, ending = done.stderr, _ending(done.returncode)
        except subprocess.TimeoutExpired as hung:
            log, ending = hung.stderr or b"", f"was stopped after {_PATIENCE} s"
        lines = findings.read_text().splitlines()
    tail = log.decode(errors="replace").strip().splitlines()[-_LOG_LINES:]
    error = f"The check {ending}." + (f" Its last message was: {tail[-1]}" if tail else "")
    report = DeviceReport(
        kind=kind, name=None, runtime=None, faults="", checks=[], error=error, log=tail
    )
    for line in lines:
        report.update(json.loads(line))
    return report


def _ending(status: int) -> str:
    return f"crashed ({signal.strsignal(-status)})" if status < 0 else f"ended with status {status}"

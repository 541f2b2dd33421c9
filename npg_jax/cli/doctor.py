"""`npg doctor`: checking that this machine's devices give the right numbers."""

import json
from typing import TYPE_CHECKING, Annotated

import typer

import npg_jax
from npg_jax.cli import arguments, console
from npg_jax.errors import listing
from npg_jax.report.wording import number

if TYPE_CHECKING:
    from npg_jax.api.doctor import Check, DeviceReport, Diagnosis


def doctor(
    device: Annotated[
        str,
        typer.Option(metavar="auto|cpu|gpu", help="What to check. `auto` is every kind JAX has."),
    ] = "auto",
    as_json: arguments.Json = False,
) -> None:
    """Check each device's numbers against stored ones, and time it."""
    console.note("Compiling and playing a small case on each kind of device.")
    diagnosis = npg_jax.doctor(device.casefold())
    if as_json:
        print(json.dumps(diagnosis, indent=2, allow_nan=False))
    else:
        _show(diagnosis)
    for warning in diagnosis["warnings"]:
        console.warn(warning)
    if not diagnosis["ok"]:
        raise typer.Exit(1)


def _show(diagnosis: "Diagnosis") -> None:
    print(", ".join(f"{name} {version}" for name, version in diagnosis["versions"].items()))
    print(*(f"{name}: {value}" for name, value in diagnosis["machine"].items()), sep="\n")
    for report in diagnosis["devices"]:
        print()
        _show_device(report)
    if diagnosis["ok"]:
        names = " and ".join(str(report["name"]) for report in diagnosis["devices"])
        print(f"\nThe numbers are right on {names}.")
    else:
        print("\nThe check failed. In a bug report, include the output of `npg doctor --json`.")


def _show_device(report: "DeviceReport") -> None:
    title = report["name"] or f"No device started for --device {report['kind']}"
    header = ["policy", "precision", "effort", "compiling", "ns a round", "difference", ""]
    if report["checks"]:
        console.print_table(title, "", header, list(map(_row, report["checks"])), labels=3)
    else:
        print(title)
    for check in report["checks"]:
        if check["mismatches"]:
            print(
                f"Mismatch: {check['policy']} in {check['precision']} at {check['effort']} effort "
                f"is off by more than {check['tolerance']:.0e} in {listing(check['mismatches'])}."
            )
    if report["error"]:
        print(f"Failed: {report['error']}")


def _row(check: "Check") -> list[str]:
    return [
        check["policy"],
        check["precision"],
        check["effort"],
        f"{check['compile_seconds']:.1f} s",
        number(check["ns_per_round"], 3),
        "not finite" if check["difference"] is None else f"{check['difference']:.0e}",
        "WRONG" if check["mismatches"] else "ok",
    ]

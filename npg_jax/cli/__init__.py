"""The `npg` command: arguments, progress and messages around the functions of `api`.

Each command imports the heavy libraries only when it runs, so `--help` is quick.
"""

import atexit
import gc
import sys
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

import npg_jax
from npg_jax.cli import console
from npg_jax.cli.doctor import doctor
from npg_jax.cli.equilibrium import equilibrium
from npg_jax.cli.fit import fit
from npg_jax.cli.results import plot, table, trace
from npg_jax.cli.sweep import sweep
from npg_jax.cli.tune import tune
from npg_jax.cli.verify import verify
from npg_jax.errors import InputError, RunError


def main(arguments: Sequence[str] | None = None) -> None:
    """Run `npg` with these arguments, or with the process's own, and exit with its status."""
    _run(npg_application(), arguments, "npg")


def npg_application() -> typer.Typer:
    """Return the application that holds all the commands of `npg`."""
    application = _application(sweep, tune, verify, plot, table, trace, equilibrium, fit, doctor)
    application.callback()(_npg)
    return application


def run(command: Callable[..., None]) -> None:
    """Run one function as a script, with the help, warnings and exit statuses of `npg`."""
    _run(_application(command), None, None)


def _application(*commands: Callable[..., None]) -> typer.Typer:
    application = typer.Typer(
        add_completion=False,
        no_args_is_help=len(commands) > 1,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for command in commands:
        application.command()(command)
    return application


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"npg-jax {npg_jax.__version__}")
        raise typer.Exit


def _npg(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Simulate the Newsvendor Pricing Game. Start with `npg sweep paper`."""


def _run(application: typer.Typer, arguments: Sequence[str] | None, name: str | None) -> None:
    """Run an application, and turn an error that is meant for users into a message and a status."""
    gc.set_threshold(100_000)  # Importing and tracing make millions of objects that all live on.
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # Some consoles have no θ.
    try:
        with console.showing_warnings():
            application(arguments, prog_name=name)
    except (InputError, RunError, OSError, MemoryError) as error:
        print(f"Error: {str(error) or 'out of memory.'}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)

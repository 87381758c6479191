"""The entry point, which turns bad input into one line and exit code 2."""

import importlib
import os
import signal
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from cics_engine.errors import InputError

# Each name is a module of this package with a function `command`.
COMMANDS = (
    "init",
    "run",
    "plan",
    "export",
    "backtest",
    "demo",
    "status",
    "why",
    "check",
    "report",
    "statement",
    "release",
)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"cics {version('cics')}")
        raise typer.Exit


def _root(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Carbon-aware capacity control for Kubernetes."""


def application(arguments: list[str]) -> typer.Typer:
    """Loads only the command asked for, so that the operator carries no plotting library and `release` no solver."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_root)
    for name in [name for name in COMMANDS if arguments[:1] == [name]] or COMMANDS:
        app.command(name)(importlib.import_module(f"{__package__}.{name}").command)
    return app


def _stop_on_sigterm() -> None:
    """Has SIGTERM end the first process of a container as it ends any other. The kernel would drop that signal."""
    if os.getpid() == 1:
        signal.signal(signal.SIGTERM, lambda number, _: os._exit(128 + number))


def main(arguments: list[str] | None = None) -> None:
    _stop_on_sigterm()
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        application(arguments)(args=arguments, prog_name="cics")
    except InputError as error:
        print(f"cics: {error}", file=sys.stderr)
        sys.exit(2)
    except MemoryError as error:
        error.__traceback__ = None
        print("cics: memory ran out; use less data, or a machine with more", file=sys.stderr)
        sys.exit(2)

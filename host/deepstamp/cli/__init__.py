"""The command line.

Each module here without a leading underscore defines the command of its name: a function, or a
`typer.Typer` for a group of subcommands.
"""

import atexit
import copy
import functools
import gc
import io
import os
import pkgutil
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Annotated, Any

import typer

from ..errors import InputError
from ..version import __version__

COMMANDS = [module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_")]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"deepstamp {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """UTC timestamps to nanoseconds for underground experiments."""


def _reporting(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**options: Any) -> None:
        try:
            command(**options)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the flush at exit
        except (InputError, OSError) as error:
            print(f"deepstamp: {error}", file=sys.stderr)
            raise typer.Exit(2) from None

    return run


def _load(name: str) -> Any:
    return getattr(import_module(f".{name}", __name__), name)


def _add(app: typer.Typer, name: str) -> None:
    command = _load(name)
    if not isinstance(command, typer.Typer):
        app.command()(_reporting(command))
        return
    group = typer.Typer(help=command.info.help, rich_markup_mode=None)
    for subcommand in command.registered_commands:
        assert subcommand.callback
        wrapped = copy.copy(subcommand)
        wrapped.callback = _reporting(subcommand.callback)
        group.registered_commands.append(wrapped)
    app.add_typer(group, name=name, no_args_is_help=True)


def command_line(arguments: Sequence[str]) -> typer.Typer:
    """An application for these arguments. Only the command that they name gets its options: that is slow."""
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    named = next((word for word in arguments if not word.startswith("-")), None)
    if named in COMMANDS and arguments[0] in (named, "--"):
        _add(app, named)
        return app
    for name in COMMANDS:  # only to be listed, or suggested
        command = _load(name)
        app.command(name, help=command.info.help if isinstance(command, typer.Typer) else command.__doc__)(
            lambda: None
        )
    return app


def main() -> None:
    # Imports make many objects and no garbage. Searching them, then and at the exit, took a fifth of a start.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")  # users' names may have any letter
    command_line(sys.argv[1:])(prog_name="deepstamp")

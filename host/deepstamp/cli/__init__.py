"""The command line.

Each module here without a leading underscore defines the command of its name: a function, or a
`typer.Typer` for a group of subcommands. `_help.TASKS` gives it its place in `--help`.
"""

import atexit
import copy
import functools
import gc
import inspect
import io
import os
import pkgutil
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Annotated, Any, get_args

import typer

from ..errors import InputError
from ..version import __version__
from ._help import CommandsByTask, Subcommands
from ._warnings import showing_warnings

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
    """UTC timestamps to nanoseconds for underground experiments.

    For a command's options, run: deepstamp COMMAND --help

    Write delays and durations with a unit, as in 45977ns or 10min.
    """


def _whole_number(text: str | int) -> int:
    try:
        return int(str(text).removesuffix(".0"))
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not one whole number") from None


def _parse_integers_strictly(command: Callable[..., None]) -> None:
    """Typer's own parser drops leading zeros, and so takes `0-3` for -3."""
    for parameter in inspect.signature(command).parameters.values():
        match get_args(parameter.annotation):
            case (kind, typer.models.ParameterInfo() as option) if kind in (int, int | None):
                option.parser = _whole_number


def _reporting(command: Callable[..., None]) -> Callable[..., None]:
    _parse_integers_strictly(command)

    @functools.wraps(command)
    def run(**options: Any) -> None:
        try:
            with showing_warnings():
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
    group = typer.Typer(cls=Subcommands, help=command.info.help, rich_markup_mode=None)
    for subcommand in command.registered_commands:
        assert subcommand.callback
        wrapped = copy.copy(subcommand)
        wrapped.callback = _reporting(subcommand.callback)
        group.registered_commands.append(wrapped)
    app.add_typer(group, name=name, no_args_is_help=True)


def command_line(arguments: Sequence[str]) -> typer.Typer:
    """An application for these arguments. Only the command that they name gets its options: that is slow."""
    app = typer.Typer(
        cls=CommandsByTask,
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

"""The lists of commands in `--help`: grouped by task, with whole summaries."""

import inspect
from typing import Any

from typer.core import TyperGroup

TASKS = {
    "Try it without hardware": ("simulate", "generate", "replay"),
    "Set up the boards": ("build", "ports", "selftest", "receiver", "init", "configure"),
    "Take data": ("record", "decode", "read", "serve", "refclock"),
    "Watch the system's health": ("monitor", "diagnose", "report"),
    "Calibrate delays": ("calibrate", "counter", "budget"),
    "Compare clocks, and reach UTC": ("stability", "cggtts", "commonview", "ppp", "correct"),
    "Use the times in an experiment": ("match", "coincide", "tof", "beam", "snews"),
}


class Subcommands(TyperGroup):
    """Lists each command with the whole first paragraph of its help. Typer would cut that to one line."""

    def sections(self) -> dict[str, tuple[str, ...]]:
        """The commands' names, under each heading."""
        return {"Commands": tuple(self.commands)}

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for heading, names in self.sections().items():
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(width), self._summary(name)) for name in names])

    def _summary(self, name: str) -> str:
        first_paragraph = inspect.cleandoc(self.commands[name].help or "").partition("\n\n")[0]
        return " ".join(first_paragraph.split())


class CommandsByTask(Subcommands):
    """Lists the commands under the headings of `TASKS`."""

    def sections(self) -> dict[str, tuple[str, ...]]:
        return TASKS

"""Reads the manual's pages, and the examples in them. docs/contributing.md says how to write an example."""

import re
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]

NEEDS_HARDWARE = "# Needs hardware"
TAKES_MINUTES = "# Takes minutes"

_BLOCK = re.compile(r"^( *)```(\S*)\n(.*?)^\1```$", re.DOTALL | re.MULTILINE)
_COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
_FILE_NAME = re.compile(r"# (\S+\.\w+)(, at its end)?\n")


@dataclass(frozen=True)
class Command:
    line: str
    shown: str  # what the page says that it prints

    @property
    def bare(self):
        """The line without its comment."""
        return re.sub(r"\s+# .*", "", self.line)


@dataclass(frozen=True)
class Block:
    """One fenced block of a page."""

    language: str
    text: str

    @property
    def needs_hardware(self):
        return self.text.startswith(NEEDS_HARDWARE)

    @property
    def takes_minutes(self):
        return self.text.startswith(TAKES_MINUTES)

    @property
    def commands(self):
        if self.language != "console":
            return []
        return [Command(re.sub(r"\\\n\s*", "", line), shown) for line, shown in _COMMAND.findall(self.text)]

    @property
    def file(self):
        """The file that the block's first line names, with the mode to open it in. Otherwise None."""
        named = _FILE_NAME.match(self.text)
        if not named or self.language in ("console", "python"):
            return None
        return Path(named[1]), "a" if named[2] else "w"


def blocks(text):
    return [
        Block(language, re.sub(f"(?m)^{indent}", "", body)) for indent, language, body in _BLOCK.findall(text)
    ]


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def own_test(page):
    """The test file that a page has if its results are also compared with the simulated truth."""
    return Path(__file__).with_name("test_" + re.sub("[/-]", "_", name_of(page).removesuffix(".md")) + ".py")

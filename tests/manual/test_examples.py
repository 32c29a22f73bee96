"""Every command in the manual's examples is run, or is marked as needing hardware."""

import re
import shlex

import pytest

from ..helpers import cli
from .pages import PAGES, ROOT, blocks, name_of, own_test

LANGUAGES = {"console", "python", "output", "toml", "text", "json", "yaml", "ini", "{eval-rst}"}
LOOKS_LIKE_A_COMMAND = re.compile(r"(?m)^(\$ |(deepstamp|make|pip|python3?|sudo|pytest) [a-z-])")


def blocks_of(page):
    return blocks(page.read_text(encoding="utf-8"))


def pages_with(is_wanted):
    chosen = [page for page in PAGES if any(map(is_wanted, blocks_of(page)))]
    return [pytest.param(page, id=name_of(page)) for page in chosen]


def is_run(block):
    return block.language in ("console", "python") and not (block.needs_hardware or block.takes_minutes)


@pytest.mark.parametrize("page", [case for case in pages_with(is_run) if not own_test(*case.values).exists()])
def test_the_examples_do_what_the_page_shows(page, reader):
    reader.follow(page)


@pytest.mark.soak
@pytest.mark.parametrize("page", pages_with(lambda block: block.takes_minutes))
def test_the_slow_examples_do_what_the_page_shows(page, reader):
    reader.follow(page, slow=True)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_no_command_hides_from_these_tests(page):
    for block in blocks_of(page):
        assert block.language in LANGUAGES, block.text
        if block.language == "console":
            assert block.commands, block.text
        elif block.language in ("text", "output"):
            assert not LOOKS_LIKE_A_COMMAND.search(block.text), block.text


@pytest.mark.parametrize("page", pages_with(lambda block: block.needs_hardware or block.takes_minutes))
def test_the_examples_that_are_not_run_here_use_real_commands_and_options(page):
    for block in blocks_of(page):
        if block.language == "python":
            compile(block.text, page.name, "exec")
        for command in [] if is_run(block) else block.commands:
            for arguments in re.findall(r"(?:^|[ /])deepstamp ([a-z][^|>&#;]*)", command.line):
                result = cli(*shlex.split(arguments), "--help")
                assert result.exit_code == 0, f"{command.line}\n{result.output}"


def test_ci_runs_the_make_targets_of_the_examples():
    run_by_ci = (ROOT / ".ci/run").read_text().splitlines()
    run = [block for page in PAGES for block in blocks_of(page) if is_run(block)]
    lines = {command.bare for block in run for command in block.commands}
    targets = {line for line in lines if line.startswith("make")}
    assert "make test" in targets
    assert targets <= set(run_by_ci)

"""What a newcomer meets first: `--help`, `dir(deepstamp)` and the docstrings."""

import inspect
import re

import pytest
import typer

import deepstamp
from deepstamp.cli import COMMANDS, command_line

from ..helpers import SAMPLES, cli


def command(name):
    return typer.main.get_command(command_line([name])).commands[name]


def assert_listed_whole(commands, text):
    listed = " ".join(re.sub(r"(?<=\w)-\n\s+", "-", text).split())
    for name, each in commands.items():
        summary = " ".join(inspect.cleandoc(each.help).partition("\n\n")[0].split())
        assert summary.endswith(".")
        assert f" {name} {summary}" in listed


def test_every_command_is_under_one_heading_with_its_whole_summary():
    text = cli("--help").stdout
    assert sorted(re.findall(r"^  ([a-z]+)  ", text, re.M)) == COMMANDS
    assert "Take data:\n  record " in text
    assert_listed_whole({name: command(name) for name in COMMANDS}, text)


@pytest.mark.parametrize("name", ["beam", "calibrate", "generate", "receiver"])
def test_subcommands_have_whole_summaries(name):
    assert_listed_whole(command(name).commands, cli(name, "--help").stdout)


@pytest.mark.parametrize(
    "words", ["build slave --board verilog --inputs", "simulate --inputs", "generate muons --seed"]
)
def test_a_range_is_not_taken_for_a_negative_number(words, tmp_path):
    result = cli(*words.split(), "0-3", "--out", tmp_path)
    assert result.exit_code == 2
    assert "'0-3' is not one whole number" in result.stderr


def test_a_whole_number_keeps_its_limits():
    result = cli("init", "--slaves", 0, "-o", "-")
    assert (result.exit_code, result.stdout) == (2, "")


def test_the_time_scale_is_printed_in_plain_words():
    assert "time scale: UTC according to the receiver\n" in cli("decode", SAMPLES / "slave0.raw").stderr


def test_dir_lists_the_public_names():
    assert dir(deepstamp) == sorted(deepstamp.__all__)


@pytest.mark.parametrize("name", [name for name in deepstamp.__all__ if callable(getattr(deepstamp, name))])
def test_a_public_docstring_names_every_argument(name):
    thing = getattr(deepstamp, name)
    assert thing.__doc__
    if inspect.isfunction(thing) or name in ("Board", "Decoder", "Settings"):
        arguments = inspect.signature(thing).parameters
        assert [each for each in arguments if not re.search(f"`{each}\\b", thing.__doc__)] == []

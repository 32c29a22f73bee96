"""Compares what a page shows under a command with what the command printed."""

import re
from decimal import Decimal

_NUMBER = r"(?:(?<= )[+-])?[0-9]+(?:\.[0-9]+)?(?:e[+-][0-9]+)?"


def _pattern(words):
    """`...` stands for any text, and a run of spaces for any run of spaces."""
    pieces = [re.sub(r"(\\ )+", " +", re.escape(piece)) for piece in re.split(r"\n?\.\.\.\n?", words)]
    return ".*?".join(pieces)


def _tolerance(number, context, tolerances):
    for words, allowed in tolerances.items():
        if words in context:
            return Decimal(allowed)
    if "." in number:  # another computer may round the last digit the other way
        return Decimal(1).scaleb(Decimal(number).as_tuple().exponent)
    return 0


def assert_printed(shown, printed, tolerances=None):
    """The text is as shown, and so is every number in it.

    The runs are seeded. `tolerances` allows a number to differ, by the words around it: {"# pairs": "1"}.
    """
    shown = shown.strip("\n")
    words = re.split(_NUMBER, shown)
    found = re.search(f"(?<![0-9])({_NUMBER})".join(map(_pattern, words)), printed, re.DOTALL)
    assert found, f"the page shows:\n{shown}\nbut the command printed:\n{printed}"
    for n, (expected, actual) in enumerate(zip(re.findall(_NUMBER, shown), found.groups(), strict=True)):
        allowed = _tolerance(expected, f"{words[n]}#{words[n + 1]}", tolerances or {})
        assert abs(Decimal(actual) - Decimal(expected)) <= allowed, (
            f"the page shows {expected} after {words[n]!r}, and allows {allowed} more or less; "
            f"but the command printed:\n{printed}"
        )

"""Sweeps over many cases: `make test` runs a seeded sample of each, and `make sweeps` runs the rest.

Mark a parametrised test `@pytest.mark.sweep`, and the sample has each value of each parameter at least once,
but not each combination. With `@pytest.mark.sweep(sample=N)` it has at most N cases.
"""

import random
from collections import defaultdict

import pytest


def leave_the_rest_to_soak(items):
    """Marks `soak` on the cases of each sweep that are not in its sample."""
    sweeps = defaultdict(list)
    for item in items:
        if item.get_closest_marker("sweep") and not item.get_closest_marker("soak"):
            sweeps[item.function].append(item)
    for test, cases in sweeps.items():
        most = cases[0].get_closest_marker("sweep").kwargs.get("sample")
        values = [{(name, repr(value)) for name, value in case.callspec.params.items()} for case in cases]
        sample = covering(values, seed=test.__name__)[:most]
        for number, case in enumerate(cases):
            if number not in sample:
                case.add_marker(pytest.mark.soak)


def covering(sets, seed):
    """The places of a few of the sets, which between them have every member of all. The fullest is first."""
    places = random.Random(seed).sample(range(len(sets)), len(sets))
    missing = set().union(*sets)
    chosen = []
    while missing:
        chosen.append(max(places, key=lambda place: len(sets[place] & missing)))
        missing -= sets[chosen[-1]]
    return chosen


def in_shares(count):
    """For a test that loops over its own cases: it is run `count` times, and is a sweep with a sample of one.

    The test takes the argument `share`, and loops over `share(cases)`. Each case is in exactly one share.
    """

    def share(number):
        def of(cases):
            cases = list(cases)
            return random.Random(0).sample(cases, len(cases))[number::count]

        return pytest.param(of, id=f"share{number}")

    def decorate(test):
        test = pytest.mark.parametrize("share", [share(number) for number in range(count)])(test)
        return pytest.mark.sweep(sample=1)(test)

    return decorate

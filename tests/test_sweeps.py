"""No case of a sweep falls between `make test` and `make soak`."""

from itertools import product

from .sweeps import covering, in_shares


def test_a_sample_has_each_value_but_not_each_combination():
    cases = [set(case) for case in product("abcd", "xy", "12")]
    sample = covering(cases, seed="any")
    assert len(sample) == 4
    assert set().union(*(cases[place] for place in sample)) == set("abcdxy12")
    assert covering(cases, seed="any") == sample


def test_each_case_is_in_one_share():
    def loop(share):
        pass

    parametrize, _ = in_shares(3)(loop).pytestmark
    shares = [param.values[0](range(10)) for param in parametrize.args[1]]
    assert list(map(len, shares)) == [4, 3, 3]
    assert sorted(case for share in shares for case in share) == list(range(10))

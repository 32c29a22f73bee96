"""Each proof holds, is not empty, and fails on broken gateware. See docs/how-it-works/proofs.md."""

import pytest

from . import sby
from .bench import Bench, Task
from .proofs import PROOFS
from .source import gateware

each_proof = pytest.mark.parametrize("proof", PROOFS, ids=lambda proof: proof.name)


def check(folder, proof, task, mutation=None):
    bench = Bench(task)
    with gateware(folder / "gateware", mutation) as load:
        proof.build(bench, load)
        design = bench.rtlil()
    return bench, sby.run(folder, design, proof, task)


@pytest.mark.proof
@each_proof
def test_holds_for_all_time(tmp_path, proof):
    _, result = check(tmp_path, proof, Task.PROVE)
    assert result.status == "PASS", result.log


@pytest.mark.proof
@each_proof
def test_covers_are_reached(tmp_path, proof):
    bench, result = check(tmp_path, proof, Task.COVER)
    assert result.status == "FAIL", result.log  # see `Bench.cover`
    assert bench.covers
    assert set(result.failed) == bench.covers, result.log
    print(result.failed)


@pytest.mark.proof
@pytest.mark.parametrize(
    ("proof", "mutation"),
    [pytest.param(p, m, id=f"{p.name}-{m.name}") for p in PROOFS if p.refutable for m in p.mutations],
)
def test_mutation_gives_a_counterexample(tmp_path, proof, mutation):
    _, result = check(tmp_path, proof, Task.REFUTE, mutation)
    assert result.status == "FAIL", result.log
    assert f"property_{mutation.breaks}" in result.failed, result.log
    print(result.failed)


@pytest.mark.proof
@each_proof
def test_mutation_breaks_the_induction(tmp_path, proof):
    """The very job that passes on the real source, with its invariants and its solver, does not now."""
    _, result = check(tmp_path, proof, Task.PROVE, proof.mutations[0])
    assert result.status in ("FAIL", "UNKNOWN"), result.log
    assert result.failed, result.log

"""Follows docs/tutorials/utc.md, and checks its results."""

import re
from pathlib import Path

import pytest

from deepstamp import read_events
from deepstamp_sim.truth import errors_ns, read_truth

from ..helpers import cli
from ..metrology.clock_files import result as json_of
from .pages import DOCS

PAGE = "tutorials/utc.md"


def section(page, heading):
    return re.search(rf"^### {heading}\n.*?(?=^##)", page, re.DOTALL | re.MULTILINE)[0]


@pytest.mark.parametrize(
    ("way_not_taken", "link_ns"), [("With no download", 480952), ("From real observations", 120030)]
)
def test_either_way_reaches_utc(reader, way_not_taken, link_ns):
    page = (DOCS / PAGE).read_text(encoding="utf-8")
    reader.follow(PAGE, changes=[(section(page, way_not_taken), "")])
    assert any(f"A - B = {link_ns}." in printed for printed in reader.printed)
    assert f"{link_ns} ns" in page
    assert Path("made/site.toml").read_text().startswith(re.search(r"```toml\n(.*?)```", page, re.S)[1])
    events = read_events("events.csv")
    errors = errors_ns(events, read_truth(Path("run")))
    assert len(events) > 200
    assert not events["flags"].any()
    assert abs(errors.mean()) < 0.5
    assert 0.7 < (errors / events["sigma_ns"]).std() < 1.3
    assert "$2.161$" in Path("budget.tex").read_text()


def test_the_table_of_doubled_uncertainties(reader):
    page = (DOCS / PAGE).read_text(encoding="utf-8")
    reader.follow(
        PAGE, changes=[(section(page, "From real observations"), ""), (" --plot circular-t.png", "")]
    )

    def budget_ns(changed="", to=""):
        """The final budget, with one piece of text changed in whichever input has it."""
        inputs = {name: Path("made", name).read_text() for name in ("site.toml", "cirt.2")}
        inputs["link"] = "232.6ns +- 1.1ns"
        assert not changed or sum(changed in text for text in inputs.values()) == 1
        for name, text in inputs.items():
            Path(name).write_text(text.replace(changed, to))
        link = "site.cctf", "made/laboratory.cctf", "--calibration", Path("link").read_text()
        json_of("commonview", *link, "-o", "link.csv")
        json_of(
            "calibrate",
            "utc",
            "--circular-t",
            "made/cirt.1",
            "cirt.2",
            "--lab",
            "SIM",
            "--write",
            "site.toml",
        )
        decoded = cli("decode", "run/slave0.raw", "--site", "site.toml", "--bias", "none", "-o", "local.csv")
        assert decoded.exit_code == 0
        json_of("correct", "local.csv", "--clock", "link.csv", "-o", "events.csv")
        return json_of("budget", "--events", "events.csv")["sigma_ns"]

    # Doubling a term s adds 3 s^2 to the variance. The link has replaced the receiver's accuracy.
    usual_ns = budget_ns()
    for changed, to, term_ns in (
        ("+- 1.2 ns", "+- 2.4 ns", 1.2),
        ("+- 0.5 ns", "+- 1.0 ns", 0.5),
        ("+- 1.1ns", "+- 2.2ns", 1.1),
        ("1.3   1.3", "2.6   2.6", 1.3),
        ('"15 ns"', '"30 ns"', 0.0),
    ):
        by_hand_ns = (usual_ns**2 + 3 * term_ns**2) ** 0.5
        assert budget_ns(changed, to) == pytest.approx(by_hand_ns, abs=0.001)
        assert f"| {by_hand_ns:.2f} ns |" in page

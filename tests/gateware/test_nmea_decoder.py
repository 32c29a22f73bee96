"""The gateware's NMEA decoder, on real captures and on known traps."""

import re
from datetime import datetime, timedelta

import numpy as np
import pytest
from pynmeagps import NMEAReader, calc_checksum

from deepstamp.formats import nmea
from deepstamp.formats.link import Scale
from deepstamp_gateware.receivers.nmea import NmeaDecoder
from deepstamp_sim.model import nmea as model

from .decoders import ROLLOVER, coarse, decoding, expected, rmc, rmc_at, said, sentence, timegps

CAPTURES = (
    "abhiyaan_004.nmea",
    "polarx2.nmea",
    "gp320_rollover.nmea",
    "lea4h_gaps.nmea",
    "trimble_10hz.nmea",
)
LABEL, GOOD = coarse(datetime(2020, 9, 9, 11, 31, 41)), rmc()
ZDA, GGA = sentence("GPZDA,113141.00,09,09,2020,,"), "GPGGA,113141.00,,,,,%s,%s,,,,,,,"
OTHERS = ("GNGNS,1,,,,,AN,12,", "GPGNS,1,,,,,N,3,", "GPGLL,,,,,1,A,A", "GNGSA,A,3,")
pytestmark = pytest.mark.xdist_group("nmea")


@pytest.fixture(scope="module")
def decode():
    return decoding(NmeaDecoder(), model.messages)


def decoded(decode, capture, *kinds):
    """The messages from a whole capture's sentences of these kinds, each with pynmeagps's reading of it."""
    data = capture.read_bytes()
    found = re.findall(rb"\$[A-OQ-Z][A-Z](?:RMC|ZDA|GGA|GNS|GLL|GSA),[^$*]*\*\w\w", data)
    intact = [text for text in found if calc_checksum(text[1:-3].decode()) == text[-2:].decode()]
    pairs = zip(decode(data)[0], map(NMEAReader.parse, intact), strict=True)
    return [(message, parsed) for message, parsed in pairs if parsed.msgID in kinds]


def evidence(decode, *bodies):
    """For each sentence: + if it shows a fix, - if it shows that there is none, and . otherwise."""
    messages, _ = decode(b"".join(map(sentence, bodies)))
    return "".join({(1, 0): "+", (0, 1): "-", (0, 0): "."}[m["fix"], m["no_fix"]] for m in messages)


def test_every_capture_is_listed(gnss):
    assert {path.name for path in gnss.glob("*.nmea")} == set(CAPTURES)


@pytest.mark.parametrize("name", [*CAPTURES, "f9t_mixed.ubx"])
def test_capture_agrees_with_its_expected_file(decode, gnss, name):
    messages = [message for message, _ in decoded(decode, gnss / name, "RMC", "ZDA", "GGA")]
    rows = [row for row in expected(gnss / name) if row["message"].startswith("NMEA")]
    for got, row in zip(messages, rows, strict=True):
        assert (got["scale"], got["satellites"]) == (Scale.UTC, int(row["sats"] or 0))
        if row["fix"]:
            assert (got["fix"], got["no_fix"]) == (int(row["fix"]), 1 - int(row["fix"]))
        if row["message"].endswith("GGA"):
            assert said(got) is None
        else:
            assert said(got) == coarse(datetime.fromisoformat(row["utc"])) + int(row["frac_ns"]) // 10**8


@pytest.mark.parametrize("name", ["abhiyaan_004.nmea", "polarx2.nmea", "lea4h_gaps.nmea", "f9t_mixed.ubx"])
def test_the_other_sentences_of_a_capture_show_a_fix_where_pynmeagps_finds_one(decode, gnss, name):
    pairs = decoded(decode, gnss / name, "GNS", "GLL", "GSA")
    assert len(pairs) >= 15
    for got, parsed in pairs:
        if parsed.msgID == "GNS":
            wanted = ("A" in parsed.posMode, False, parsed.numSV if parsed.talker == "GN" else 0)
        elif parsed.msgID == "GLL":
            wanted = (parsed.status == "A", parsed.status == "V", 0)
        else:
            wanted = (parsed.navMode > 1, False, 0)
        assert (got["fix"], got["no_fix"], got["satellites"], said(got)) == (*wanted, None)


def test_after_a_rollover_only_the_valid_sentence_has_both_label_and_fix(decode, gnss):
    messages, _ = decode((gnss / "gp320_rollover.nmea").read_bytes())
    valid = [said(m) for m in messages if m["has_label"] and m["fix"]]
    assert valid == [coarse(datetime(2019, 4, 7, 0, 3, 45))]


def test_a_date_1024_weeks_old_is_marked_as_moved(decode):
    messages, _ = decode(rmc(day="240101") + GOOD)
    assert [(m["label"], m["too_old"]) for m in messages] == [(LABEL, 1), (LABEL, 0)]


def test_every_month_of_every_year(decode):
    rng = np.random.default_rng(1)
    firsts = [datetime(year, month, 1) for year in range(1980, 2080) for month in (1, 3, rng.integers(2, 13))]
    moments = [
        t for first in firsts[1:] for t in (first, first - timedelta(seconds=int(rng.integers(5, 86400))))
    ]
    zda = (sentence(f"GAZDA,{moment:%H%M%S,%d,%m,%Y},00,00") for moment in moments[::7])
    messages, _ = decode(b"".join([*map(rmc_at, moments), *zda]))
    labels = map(coarse, moments + moments[::7])
    assert [m["label"] for m in messages] == [label % ROLLOVER if label < 0 else label for label in labels]


def test_fractions_of_a_second(decode):
    fractions = ("", ".", ".000", ".1", ".03", ".94999999999999", ".05", ".999")
    messages, _ = decode(b"".join(rmc("113141" + fraction) for fraction in fractions))
    assert list(map(said, messages)) == [LABEL, LABEL, LABEL, LABEL + 1, LABEL, LABEL + 9, None, None]


def test_impossible_times_are_no_time(decode):
    times = ("", "11314", "1131410", "243141", "116041", "113161", "11314x", "113141.x")
    days = ("", "09092", "0909200", "000920", "310920", "290221", "090020", "091320", "0909 0")
    years = ("20", "1979", "2100", "02020", "")
    data = [*map(rmc, times), *(rmc(day=day) for day in days), sentence("GPRMC,113141,A")]
    data += [sentence(f"GPZDA,113141,09,09,{year},,") for year in years]
    messages, _ = decode(b"".join(data))
    assert [(m["time_unset"], m["has_label"]) for m in messages] == [(1, 0)] * len(data)


def test_what_counts_as_a_fix(decode):
    void = [rmc(status="V"), rmc(status=""), *(rmc(mode=mode) for mode in "NES")]
    void += [sentence(GGA % (quality, "")) for quality in ("0", "6", "8", "")]
    valid = [rmc(mode="D"), sentence("GPRMC,113141,A,,,,,,,090920,,"), sentence(GGA % (2, "7"))]
    messages, _ = decode(b"".join(void + valid))
    assert [(m["fix"], m["no_fix"]) for m in messages] == [(0, 1)] * len(void) + [(1, 0)] * len(valid)


def test_what_counts_as_a_fix_in_gns_gll_and_gsa(decode):
    modes = ("A", "NNNNNR", "ND", "F", "NNNN", "NE", "S", "")
    assert evidence(decode, *(f"GNGNS,113141,,,,,{each},07,,,,," for each in modes)) == "++++----"
    endings = ("A", "A,D", "A,N", "A,E", "V,A", "")
    assert evidence(decode, *(f"GPGLL,,,,,113141,{each}" for each in endings)) == "++----"
    assert evidence(decode, *(f"GBGSA,A,{fix},,," for fix in ("3", "2", "1", "", "33"))) == "++..."


def test_an_unused_satellite_system_is_no_loss_of_the_fix(decode):
    zda = "GNZDA,113141,09,09,2020,,"
    assert evidence(decode, "GNGNS,,,,,,AN", "GPGNS,,,,,,", "GLGNS,,,,,,N", "GNGSA,A,1", zda) == "+...+"
    assert evidence(decode, "GPGNS,,,,,,A", "GLGNS,,,,,,N", zda, "GPGNS,,,,,,N", zda) == "+.+-."


def test_zda_borrows_its_validity_once(decode):
    messages, _ = decode(ZDA + sentence(GGA % (1, "12")) + ZDA + ZDA + rmc(status="V") + ZDA)
    assert [m["fix"] for m in messages] == [0, 1, 1, 0, 0, 0]


def test_any_talker_but_no_proprietary_sentence(decode):
    data = b"".join(rmc(talker=talker) for talker in ("GP", "GN", "BD", "QZ", "PG"))
    lower = rmc("113141.1", talker="GL")
    assert len(decode(data + lower[:-4] + lower[-4:].lower())[0]) == 5


@pytest.mark.parametrize(
    "junk",
    [b"$", b"$$", timegps(), b"$GPRMC," + b"," * 300]
    + [GOOD[:cut] for cut in range(2, len(GOOD) - 2, 2)]
    + [GOOD[:-3]],
)
def test_junk_or_a_cut_sentence_costs_only_itself(decode, junk):
    messages, _ = decode(junk + rmc("113142") + rmc("113143"))
    assert list(map(said, messages)) == [LABEL + 10, LABEL + 20]


def test_no_flipped_bit_changes_a_time(decode):
    flips = [(int.from_bytes(GOOD) ^ 1 << bit).to_bytes(len(GOOD)) for bit in range(16, 8 * len(GOOD))]
    messages, _ = decode(b"".join(flip + rmc("113142") for flip in flips))
    assert list(map(said, messages)) == [LABEL + 10] * len(flips)


def test_the_last_seconds_of_june_and_december_label_nothing(decode):
    moments = [("235955.9", "311216"), ("235956", "311216"), ("235960", "311216"), ("000000", "010117")]
    moments += [("235959", "300615"), ("235959", "301216"), ("235959", "310316"), ("235960", "310316")]
    messages, _ = decode(b"".join(rmc(*moment) for moment in moments))
    assert (
        [m["relock"] for m in messages] == [1 - m["has_label"] for m in messages] == [0, 1, 1, 0, 1, 0, 0, 1]
    )


def test_garbled_sentences_with_good_checksums_agree_with_the_model(decode):
    rng, data = np.random.default_rng(3), []
    for good in [GOOD, ZDA, *map(sentence, (GGA % (1, "12"), *OTHERS))] * 300:
        body = bytearray(good[1:-5])
        start = rng.integers(6, len(body))
        body[start : start + rng.integers(3)] = rng.choice(
            list(b"0123456789,,..AN"), rng.integers(3)
        ).tolist()
        data.append(nmea.sentence(bytes(body)))
    assert len(decode(b"".join(data))[0]) == len(data)

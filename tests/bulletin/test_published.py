"""Bulletins that centres really issued. The expected values are model-labelled."""

import re

import pytest

from relayd.bulletin.countries import is_place
from relayd.bulletin.parse import parse
from relayd.bulletin.text import mark_as_exercise, wrap
from tests.bulletin.samples import NOW, at, facts, read, stated
from tests.lab.needs import shared

# file: mode, phase, number, level, issued, origin, areas by level, forecast points
EXPECTED = {
    "cenalt-comm*": ("test", None, 1, None, "2012-05-22 08:30", None, [], 0),
    "cenalt*-1-*": ("exercise", "initial", 1, "watch", "2012-10-24 11:45", "11:43", [8, 31], 48),
    "cenalt*-2-*": ("exercise", "ongoing", 2, "watch", "2012-10-24 11:50", "11:43", [8, 31], 48),
    "cenalt*-4-*": ("exercise", "end", 4, "watch", "2012-10-24 11:55", "11:43", [8], 0),
    "ingv-2018*": ("real", "ongoing", 5, "watch", "2018-10-26 01:16", "22:54", [1, 3], 36),
    "ingv-2021*": ("real", "initial", 1, "advisory", "2021-10-12 09:31", "09:24", [], 4),
    "ipma*-1-*": ("exercise", "initial", 1, "watch", "2012-11-16 15:27", "15:23", [15, 26], 75),
    "ipma*-6-*": ("exercise", "end", 6, "watch", "2012-11-16 18:23", "15:23", [15], 0),
    "koeri*": ("exercise", "initial", 1, "watch", "2012-11-28 12:10", "12:00", [4, 2, 35], 57),
    "noa*": ("exercise", "initial", 1, "watch", "2012-11-27 14:00", "14:00", [1, 2, 7], 53),
    "*mixedcase*": ("real", "initial", 1, "watch", "2024-12-05 18:49", "18:44", [], 6),
    "ntwc*test*": ("test", "initial", 1, "watch", "2014-10-16 17:10", None, [], 0),
    "*guam*": ("real", "initial", 1, "watch", "2025-07-29 23:35", "23:25", [], 14),
    "*monthly*": ("test", None, None, None, "2016-03-01 22:30", None, [], 0),
    "*2021_no3*": ("real", "end", 3, "watch", "2021-03-04 18:58", "17:41", [], 0),
    "*chile*": ("real", "ongoing", 26, "watch", "2015-09-17 21:47", "22:54", [28, 28], 4),
    "*month_end*": ("real", "initial", 1, "information", "2013-10-31 23:08", "23:04", [], 0),
    "*truncated*": ("real", None, 1, None, None, None, [], 0),
    "*RTD_framed*": ("real", None, None, None, None, None, [], 0),
    "*CCA*": ("real", None, None, None, "2014-06-06 21:29", None, [], 0),
}


def published(pattern):
    (path,) = shared("bulletins").glob(f"*/{pattern}")
    return parse(path.read_bytes(), NOW)


@pytest.mark.parametrize("pattern", EXPECTED)
def test_the_facts(pattern):
    got = published(pattern)
    origin = got.earthquake and got.earthquake.origin_time
    assert (
        *(got.mode, got.phase, got.number, got.level),
        got.issued_at and f"{got.issued_at:%Y-%m-%d %H:%M}",
        origin and f"{origin:%H:%M}",
        [len(names) for names in got.areas.values()],
        len(got.forecast_points),
    ) == EXPECTED[pattern]


@pytest.mark.parametrize("pattern", EXPECTED)
def test_a_relay_reads_the_same_from_what_we_send(pattern):
    first = published(pattern)
    assert facts(read("\n".join(wrap(first.ascii, 69)))) == facts(first)
    assert facts(read(first.text.lower())) == facts(first)
    assert facts(read(mark_as_exercise(first.text))) == facts(first) | {"mode": "exercise"}


def test_arrivals_past_midnight_and_in_local_time():
    assert published("ingv-2018*").forecast_points[-1].arrival == at("2018-10-26 00:00")
    assert published("*guam*").forecast_points[0].arrival == at("2025-07-30 04:37")


def test_a_provider_keeps_its_name_through_changes_of_format_and_town():
    names = {published(pattern).provider for pattern in ("*guam*", "*chile*", "*month_end*")}
    assert names == {"PACIFIC TSUNAMI WARNING CENTER"}


def test_every_ptwc_message_of_an_event_is_read_surely():
    read_files = 0
    for path in shared("bulletins").glob("ptwc/*.txt"):
        raw = path.read_bytes()
        got = parse(raw, NOW)
        if got.mode != "real" or not got.earthquake:
            continue
        read_files += 1
        is_final = b"FINAL TSUNAMI" in raw
        assert (got.warnings, got.phase == "end") == ((), is_final), path
        assert (got.level == "information") == (not path.stem.endswith("40")), path
        assert got.product == ("hawaii" if "HW" in path.name else "pacific"), path
        assert read(got.text.split("\n", 1)[1]).product == got.product, path
        assert len(got.gauges) == len(re.findall(rb"\dM ?/ *[\d.]+FT", raw)), path
        assert all(is_place(point.country) for point in got.forecast_points), path
    assert read_files > 80


def test_hawaii_is_downgraded():
    got = published("20150917-012802*")
    assert (got.level, stated(got)) == ("advisory", "advisory in_effect HAWAII; watch ended HAWAII")


def test_a_centres_national_product_is_another_series():
    national, international = published("ingv-2021*"), published("ingv-2018*")
    assert national.provider == international.provider
    assert national.product != international.product


@pytest.mark.parametrize("pattern", ["cenalt*-1-*", "ingv-2018*", "ipma*-1-*", "koeri*", "noa*"])
def test_a_centres_words_for_information_raise_no_doubt(pattern):
    words = published(pattern).ascii.partition("EVALUATION OF TSUNAMI INFORMATION")[2]
    words = words.partition("ESTIMATED INITIAL")[0]
    assert "NO THREAT" in " ".join(words.split())
    got = read(f"... TSUNAMI INFORMATION ...\nTHIS ALERT APPLIES TO MALTA\n\n{words}")
    assert (got.level, got.warnings) == ("information", ())

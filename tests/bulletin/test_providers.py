"""Providers' names, time zones and CAP habits, on invented messages. Model-labelled."""

import pytest

from tests.bulletin.samples import WATCH, at, read, stated
from tests.sources.cap_kit import alert, info

NEAM = "NEAM EXAMPLE TSUNAMI SERVICE PROVIDER"
UNGRADED = "Unknown Unknown Unknown"


def ptwc(*infos, number=1, **more):
    return read(alert(f"PHEB-{number}-31", *infos, sender="ntwc@noaa.gov", **more))


def timed(centre, issued, origin="2349Z 31 DEC 2031"):
    top = f"TSUNAMI BULLETIN NUMBER 1\n{centre}\n{issued}\n\n... TSUNAMI WATCH ...\n\n"
    return read(f"{top}AN EARTHQUAKE HAS OCCURRED\nORIGIN TIME: {origin}\nMAGNITUDE: 8.0")


@pytest.mark.parametrize("name", [NEAM, "NWS PACIFIC TSUNAMI WARNING CENTER HONOLULU HI"])
@pytest.mark.parametrize("layout", ["{stray}\n{name}", "{name}\n{stray}"])
@pytest.mark.parametrize(
    "stray", ["CORRECTED", "PAGE 1 OF 2", "URGENT\nPLEASE PASS ON", "RELAYED BY THE PORT AUTHORITY"]
)
def test_a_stray_line_is_no_part_of_the_provider(name, layout, stray):
    plain = read(WATCH.replace(NEAM, name))
    got = read(WATCH.replace(NEAM, layout.format(name=name, stray=stray)))
    assert (got.series, got.event) == (plain.series, plain.event)


@pytest.mark.parametrize(
    "name",
    [
        "NEAM EXAMPLE TSUNAMI\nSERVICE PROVIDER",
        "ATLANTIS\nNATIONAL TSUNAMI WARNING CENTRE",
        "SEISMIC OBSERVATORY OF\nATLANTIS",
        "ATLANTIS WEATHER SERVICE\nPACIFIC TSUNAMI WARNING CENTER",
    ],
)
def test_a_name_on_two_lines_stays_whole(name):
    assert read(WATCH.replace(NEAM, name)).provider == name.replace("\n", " ")


@pytest.mark.parametrize(
    ("centre", "issued"),
    [
        ("INCOIS", "DATE: 01 JAN 2032\nTIME OF ISSUE: 0526 IST"),
        ("EXAMPLE CENTRE, INDIA", "ISSUED AT 0526 HRS IST\nDATE: 2032-01-01"),
        ("EXAMPLE CENTRE, ISRAEL", "ISSUED AT 0156 IST 01 JAN 2032"),
        ("PHIVOLCS", "ISSUED AT 7:56 AM PST\nDATE: JANUARY 1, 2032"),
        ("EXAMPLE CENTRE", "ISSUED AT 06:56 WIB\nDATE: 01/01/2032"),
        ("EXAMPLE CENTRE", "ISSUED AT 0526 (UTC+05:30) 01 JAN 2032"),
        ("EXAMPLE CENTRE", "ISSUED 31 DEC 2031 20:56 UTC-3"),
        ("EXAMPLE CENTRE", "31 DECEMBER 2031\n2356 UTC"),
    ],
)
def test_a_time_of_issue_in_a_named_zone(centre, issued):
    got = timed(centre, issued)
    assert (got.issued_at, got.warnings) == (at("2031-12-31 23:56"), ())
    assert got.provider == centre


@pytest.mark.parametrize(
    "origin", ["0519 IST", "0519 IST\nDATE: 01 JAN 2032", "08:49 JST, 2032-01-01", "2349 UTC"]
)
def test_an_origin_time_in_a_named_zone(origin):
    got = timed("INCOIS", "ISSUED AT 0010Z 01 JAN 2032", origin)
    assert (got.earthquake.origin_time, got.warnings) == (at("2031-12-31 23:49"), ())


@pytest.mark.parametrize(
    "time",
    [
        "0526 IST\nDATE: 01 JAN 2032",
        "0756 PST 01 JAN 2032",
        "0526 XYT 01 JAN 2032",
        "0526 LOCAL TIME 01 JAN 2032",
        "0526 JST\nDATE: 01/02/2032",
    ],
)
def test_an_unclear_zone_or_date_is_not_guessed(time):
    got = timed("EXAMPLE CENTRE", f"ISSUED AT {time}", time)
    assert (got.issued_at, got.earthquake.origin_time) == (None, None)
    assert [each.split(" (")[0] for each in got.warnings] == [
        "the time of issue",
        "the origin time",
    ]


@pytest.mark.parametrize(
    ("event", "level"),
    [
        ("Tsunami &gt;3.0 meters", "watch"),
        ("Tsunami ≥ 3 m", "watch"),
        ("Tsunami over 3 metres", "watch"),
        ("Tsunami 3+ meters", "watch"),
        ("Tsunami 0.3 to 1 meter", "watch"),
        ("Tsunami &lt;1 meter", "watch"),
        ("Tsunami &lt;0.3 meters", "information"),
        ("Tsunami 30 minutes away", "None"),
    ],
)
def test_a_class_of_wave_height(event, level):
    assert stated(ptwc(info(event=event, grades=UNGRADED))) == f"{level} in_effect GREECE"


def test_only_the_ptwc_is_known_to_mean_no_threat_by_small_waves():
    assert read(alert("a", info(event="Tsunami &lt;0.3 meters", grades=UNGRADED))).is_alert


def test_the_link_to_the_text_names_the_product():
    link = "<web>https://centre.example/events/PHEB/31/1/WEGM42/WEGM42.txt</web>"
    assert ptwc(info("Information", more=link)).product == "guam-cap"


def test_an_update_without_an_info_ends_nothing_and_names_the_habit():
    got = ptwc("", number=2, kind="Update", after=["PHEB-1-31"])
    assert (got.statements, got.unsure) == ((), True)
    assert "no info" in got.doubt and "final messages" in got.doubt


@pytest.mark.parametrize(
    ("event", "grades"),
    [("Maremoto cessato", UNGRADED), ("Tsunami Warning lifted", "Immediate Extreme Likely")],
)
def test_an_update_that_may_be_an_all_clear_is_unsure(event, grades):
    got = read(alert("a2", info(event=event, grades=grades), kind="Update", after=["a1"]))
    assert (got.unsure, got.doubt, got.is_alert) == (True, f"{event} for Greece", True)

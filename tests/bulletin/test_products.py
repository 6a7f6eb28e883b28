"""Series, event ids, tables and the layouts of other oceans, on invented messages."""

import pytest

from relayd.bulletin.model import Earthquake, Gauge
from tests.bulletin.samples import WATCH, at, read, stated, threats

PACIFIC = """\
TSUNAMI MESSAGE NUMBER 2
NWS PACIFIC TSUNAMI WARNING CENTER HONOLULU HI
2356 UTC WED DEC 31 2031

...PTWC TSUNAMI THREAT MESSAGE...

  * TSUNAMI WAVES REACHING 1 TO 3 METERS ARE POSSIBLE ALONG SOME COASTS OF

      WALLIS AND FUTUNA... YAP... KERMADEC ISLANDS AND NEW ZEALAND.

  * FOR ALL OTHER AREAS THERE IS NO TSUNAMI THREAT.

    LOCATION         REGION             COORDINATES    ETA(UTC)
    NORTH REEF       WALLIS AND FUTUN  13.3S 176.3W   0045 01/01
    A VERY LONG NAME PAPUA NEW GUINE    9.0S 152.9E   0145 01/01

$$
"""
INDIAN = """\
TSP-EXAMPLE-20311231-2349-002 (TYPE - II)
------------------------------
TSUNAMI BULLETIN NUMBER 2
------------------------------
EXAMPLE PROVIDER (ITEWC)
issued at: 0526 IST Thursday 01 January 2032
------------------------------

... POTENTIAL TSUNAMI THREAT IN THE INDIAN OCEAN ...

1. EARTHQUAKE INFORMATION
Magnitude: 8.4 Mwp
Depth: 10 km
Date: 01 Jan 2032
Origin Time: 0519 IST
Latitude: 4.1 S
Longitude: 94.2 E
Location: Invented Trench

3. TSUNAMI THREAT FOR THE INDIAN OCEAN

SRI LANKA
EAST ZONE   0130Z 01Jan2032  1.2m

4. ADVICE
"""


def test_lists_parts_of_countries_and_cut_names():
    found = threats(read(PACIFIC))
    assert found["WALLIS AND FUTUNA"] == ("watch", at("2032-01-01 00:45"))
    assert set(found) == {"WALLIS AND FUTUNA", "MICRONESIA", "NEW ZEALAND", "PAPUA NEW GUINEA"}


def test_a_known_place_is_not_lost_beside_an_unknown_one():
    bulletin = read(WATCH.replace("TO MALTA", "TO ATLANTIS AND TRINIDAD AND TOBAGO"))
    assert bulletin.areas["information"] == ("ATLANTIS", "TRINIDAD AND TOBAGO")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("$$", ""),
        ("YAP", "Y#P"),
        ("THERE IS NO TSUNAMI THREAT", "A FORECAST HAS NOT YET BEEN COMPUTED"),
        ("NWS PACIFIC", "NWS EXAMPLE"),
    ],
)
def test_only_a_whole_list_of_a_known_product_names_every_place(old, new):
    assert read(PACIFIC).lists_all_places
    assert not read(PACIFIC.replace(old, new)).lists_all_places


def test_a_series_is_the_same_by_gts_and_by_email():
    tops = ["", "TSUPAC\n", "WEPA40 PHEB 312356\n", "WEPA42 PHEB 312356\nTIBPAC\n"]
    assert {read(top + PACIFIC).product for top in tops} == {"pacific"}
    assert read("WEME40 LTAA 312356\n" + WATCH).product == read(WATCH).product == ""


def test_any_sign_of_another_product_gives_another_key():
    titles = ["TSUNAMI", "NATIONAL TSUNAMI", "HARBOUR TSUNAMI", "PRODUCT ID: X2\nTSUNAMI"]
    texts = [WATCH.replace("TSUNAMI", title, 1) for title in titles]
    texts += ["TSUNAMI MESSAGE NUMBER 1\n\nALERTE POUR LES PORTS ET LES PLAGES"]
    texts += [top + PACIFIC for top in ("", "TSUHWX\n", "TSUXYZ\n", "WECA50 PHEB 312356\n")]
    assert len({read(text).product for text in texts}) == len(texts)


def test_event_ids():
    vtec = "TSUGUM\n/O.NEW.PHEB.TS.A.0007.311231T2356Z-000000T0000Z/\n"
    assert read(vtec + PACIFIC).event_ids == ("guam/PHEB.TS.A.0007/2031",)
    assert read(WATCH + "\nEvent ID: ex2031abcd.").event_ids == ("EX2031ABCD",)
    assert read(WATCH + "\nEVENT ID: UNKNOWN").event_ids == ()


def test_the_indian_ocean_layout():
    bulletin = read(INDIAN)
    assert (bulletin.number, bulletin.issued_at) == (2, at("2031-12-31 23:56"))
    assert bulletin.earthquake == Earthquake(
        at("2031-12-31 23:49"), -4.1, 94.2, 10, 8.4, "INVENTED TRENCH", "Mwp"
    )
    assert stated(bulletin) == "watch in_effect SRI LANKA"
    assert bulletin.event_ids == ("TSP-EXAMPLE-20311231-2349",)
    assert read(INDIAN.replace(" (ITEWC)", "")).issued_at is None  # IST may be Israel's


def test_jma_takes_a_coast_off_its_list():
    bulletin = read(
        "TSUNAMI BULLETIN NUMBER 002\n\n THERE IS A POSSIBILITY OF A DESTRUCTIVE LOCAL TSUNAMI\n\n"
        "THIS BULLETIN IS FOR\nEAST COASTS OF PHILIPPINES\n"
        "NORTH COASTS OF PHILIPPINES (CANCELLATION)\nPALAU (CANCELLATION)\n\nEND"
    )
    assert stated(bulletin) == "watch cancelled PALAU; watch in_effect PHILIPPINES"


@pytest.mark.parametrize(
    ("row", "country", "period"),
    [
        ("GREECE - OLD PIER 36.10N 22.50E 2350Z 31 DEC 0.25M 7.5MIN", "GREECE", 7.5),
        ("GREECE - OLD PIER 36.10N 22.50E 2350Z 31 DEC 2031 0.25M", "GREECE", None),
        ("OLD PIER   36.1N  22.5E  2350Z   0.25M /  0.8FT  08MIN", "", 8),
        ("OLD PIER   36.1N  22.5E    2350   0.25M/ 0.8FT  08", "", 8),
        ("OLD PIER   36.1N  22.5E\n   MAXIMUM TSUNAMI WAVE 2350Z 31 DEC  0.25M", "", None),
    ],
)
def test_a_gauge_reading_from_before_midnight(row, country, period):
    text = WATCH.replace("2356Z 31 DEC 2031", "0020Z 01 JAN 2032")
    bulletin = read(f"{text}\nMEASUREMENTS OR REPORTS OF TSUNAMI WAVE ACTIVITY\n{row}\n")
    time = at("2031-12-31 23:50")
    assert bulletin.gauges == (Gauge(country, "OLD PIER", 36.1, 22.5, time, 0.25, period),)
    assert len(bulletin.forecast_points) == 4


@pytest.mark.parametrize(
    ("words", "kind"),
    [("- 7.1 MOMENT", "Mw"), ("(ML): 7.1", "ML"), ("- MWP 7.1", "Mwp"), ("- 7.1 (mb)", "mb")],
)
def test_the_magnitude_has_its_type(words, kind):
    quake = read(WATCH.replace("- 7.1", words)).earthquake
    assert (quake.magnitude, quake.magnitude_type) == (7.1, kind)

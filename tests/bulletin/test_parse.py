import json
import textwrap

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayd.bulletin.model import MAX_BYTES, Earthquake, Level, Mode, Phase, as_json
from relayd.bulletin.parse import parse
from relayd.bulletin.text import wrap
from relayd.errors import InputError
from tests.bulletin.samples import NOW, WATCH, at, facts, read


def test_a_watch_over_the_year_end():
    bulletin = read(WATCH)
    assert bulletin.event == "NEAM EXAMPLE TSUNAMI SERVICE PROVIDER|2031-12-31T23:49Z|real"
    assert bulletin.earthquake == Earthquake(
        at("2031-12-31 23:49"), 35.1, -2.25, 12, 7.1, "INVENTED SEA"
    )
    shown = json.loads(json.dumps(as_json(bulletin)))
    assert shown["areas"] == {
        "watch": ["GREECE", "UNITED KINGDOM"],
        "advisory": ["GREECE", "GUINEA-BISSAU"],
        "information": ["MALTA"],
    }
    assert shown["forecast_points"][1] == {
        "country": "UNITED KINGDOM",
        "name": "OFF-SHORE 2",
        "arrival": "2032-01-01T00:20:00Z",
        "level": "watch",
    }
    keys = "mode phase number issued_at level heading text warnings"
    expected = ["real", "initial", 1, "2031-12-31T23:56:00Z", "watch", None, WATCH, []]
    assert [shown[key] for key in keys.split()] == expected


@pytest.mark.parametrize(
    "text",
    [
        WATCH.lower(),
        WATCH.replace("WATCH", "\x1b[31mWATCH\x1b[0m"),
        WATCH.replace("MALTA\n", "MALTA\nPASS IT ON TO ALL OF YOUR PORTS AT ONCE\n"),
        WATCH.replace("\n", "\r"),
        WATCH.replace("\n", "\r\r\n"),
        WATCH.replace("\n", "  \n\n"),
        WATCH.replace("\n\n", "\n"),
        WATCH.replace(" - ", "\t–\t").replace("...", "…"),
        WATCH.replace(" ", "\xa0"),
        textwrap.indent(WATCH, "    "),
        " ".join(WATCH.split()),
        "\n".join(wrap(WATCH, 40)),
        "\n".join(wrap(" ".join(WATCH.split()), 69)),
    ],
    ids=range(13),
)
def test_the_form_does_not_change_the_facts(text):
    assert facts(read(text)) == facts(read(WATCH))
    assert read(text).title.upper() == "TSUNAMI MESSAGE NUMBER 001"


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("WEME40 LTAA 312356 CCA\n", ""),
        ("WEME40 LTAA 312356 CCA ", ""),
        ("\n123 \nweme40 ltaa 312356 cca\n\n", "\nNNNN\n"),
        ("\x01\r\r\n00123\r\r\nWEME40 LTAA 312356 CCA\r\r\n", "\r\r\n\x03"),
        ("00000700AN\x01\r\r\n123\r\r\nWEME40 LTAA 312356 CCA\r\r\n", "NNNN\r\r\n\x03"),
        ("0000070001\r\r\nWEME40 LTAA 312356 CCA\r\r\n", ""),
        ("ZCZC 123\nWEME40 LTAA 312356 CCA\n", "\n\n\nNNNN"),
    ],
)
def test_the_envelope_comes_off(before, after):
    bulletin = read(before + WATCH + after)
    assert (str(bulletin.heading), bulletin.text) == ("WEME40 LTAA 312356 CCA", WATCH)


@pytest.mark.parametrize(
    "text", ["112\nIS THE NUMBER\n", "WAVE SEEN 121200 AT THE PIER\n", "CALL SIGN NNNN\n"]
)
def test_what_only_resembles_an_envelope_stays(text):
    assert (read(text).heading, read(text).text) == (None, text)


@pytest.mark.parametrize(
    ("banners", "phase", "level"),
    [
        (["TSUNAMI ADVISORY ONGOING"], Phase.ONGOING, Level.ADVISORY),
        (["END OF TSUNAMI WATCH", "TSUNAMI INFORMATION"], Phase.END, Level.WATCH),
        (["END OF TSUNAMI WATCH", "TSUNAMI ADVISORY ONGOING"], Phase.ONGOING, Level.ADVISORY),
        (["TSUNAMI WATCH CANCELLATION"], Phase.CANCELLATION, Level.WATCH),
        (["CANCELLATION OF TSUNAMI ADVISORY"], Phase.CANCELLATION, Level.ADVISORY),
        (["TSUNAMI INFORMATION"], Phase.INITIAL, Level.INFORMATION),
        (["TSUNAMI INFORMATION", "RED TSUNAMI WATCH LEVEL"], Phase.ONGOING, Level.WATCH),
        (["TSUNAMI INFORMATION", "WE HAVE DECLARED A TSUNAMI WATCH AT DAWN"], Phase.INITIAL, None),
    ],
)
def test_phase_and_level(banners, phase, level):
    sections = "".join(f"... {banner} ...\nTHIS ALERT APPLIES TO MALTA\n\n" for banner in banners)
    bulletin = read(f"TSUNAMI MESSAGE NUMBER 002\n\n{sections}END OF TSUNAMI MESSAGE NUMBER 002")
    assert (bulletin.phase, bulletin.level) == (phase, level)


def test_a_table_for_each_coast_as_jma_has_it():
    bulletin = read(
        "TSUNAMI BULLETIN NUMBER 002\n  ISSUED BY EXAMPLE(TAC)\n  ISSUED AT 2356Z 31 DEC 2031\n\n"
        "ORIGIN TIME:2349Z 31 DEC 2031\nPRELIMINARY EPICENTER:LAT 9.5NORTH LON127.0EAST\n"
        "MAG:7.7 (MW)\n\nTHERE IS A POSSIBILITY OF A DESTRUCTIVE REGIONAL TSUNAMI\n\n"
        "EAST COASTS OF PHILIPPINES\n LOCATION   COORDINATES  ARRIVAL TIME  AMPL\n"
        " NEW QUAY   09.0N 126.0E 0010Z 01 JAN  1-3M\n\nMEASUREMENTS OR REPORTS OF TSUNAMI\n"
        " LOCATION   COORDINATES  ARRIVAL TIME  AMPL\n BUOY   09.0N 127.0E 2355Z 31 DEC 0.2M\n"
    )
    assert (bulletin.provider, bulletin.level) == ("EXAMPLE(TAC)", Level.WATCH)
    assert bulletin.earthquake == Earthquake(
        at("2031-12-31 23:49"), 9.5, 127, None, 7.7, None, "Mw"
    )
    assert [(p.country, p.name, p.arrival) for p in bulletin.forecast_points] == [
        ("PHILIPPINES", "NEW QUAY", at("2032-01-01 00:10"))
    ]


def test_a_country_that_is_named_only_beside_its_first_point():
    bulletin = read(
        "TSUNAMI BULLETIN NUMBER 002\n\nA TSUNAMI WARNING IS IN EFFECT FOR\n\n FIJI / TONGA\n\n"
        "FIJI    ONE BAY   18.1S 178.4E  0010Z 01 JAN\n        TWO BAY   17.1S 177.4E  0020Z 01 JAN"
    )
    assert bulletin.areas == {"watch": ("FIJI", "TONGA")}
    assert [(p.country, p.name) for p in bulletin.forecast_points] == [
        ("FIJI", "ONE BAY"),
        ("FIJI", "TWO BAY"),
    ]


def test_an_unknown_layout_is_an_alert_with_nothing_guessed():
    bulletin = read("Θάλασσα!\nLeave the beach.")
    assert (bulletin.title, bulletin.mode, bulletin.is_alert) == ("Θάλασσα!", Mode.REAL, True)
    assert not any(value for name, value in facts(bulletin).items() if name != "mode")
    assert (bulletin.replacements[0].original, bulletin.replacements[0].sent) == ("Θ", "Th")


def test_an_impossible_time_is_unknown():
    bulletin = read(WATCH.replace("2356Z 31 DEC", "2356Z 31 FEB").replace("2349Z", "2961Z"))
    assert (bulletin.issued_at, bulletin.earthquake.origin_time, bulletin.event) == (None,) * 3


@pytest.mark.parametrize("raw", [b"", b" \r\n", b"\xef\xbb\xbf", b"\x01\r\r\n001\r\r\n\x03"])
def test_an_empty_file_is_refused(raw):
    with pytest.raises(InputError, match="empty"):
        parse(raw, NOW)


def test_the_size_limit():
    assert len(parse(b"A" * MAX_BYTES, NOW).text) == MAX_BYTES + 1
    with pytest.raises(InputError, match="256 kB"):
        parse(b"A" * (MAX_BYTES + 1), NOW)


@pytest.mark.timeout(60)  # a quadratic pattern would take far longer
@pytest.mark.parametrize("piece", [" ", "\n", ".", "1", "TEST ", "LOCATION ", "THIS IS A "])
def test_the_largest_and_dullest_texts_are_read(piece):
    text = "A TEST SITE\n" + piece * ((MAX_BYTES - 20) // len(piece)) + "\nZ"
    assert read(text).text.split() == text.split()


@given(st.lists(st.sampled_from([*WATCH.split(), "\n", "\n\n", "é", "9999", "00"]), min_size=1))
def test_any_words_come_through_unchanged(words):
    text = " ".join(["X", *words])
    assert read(text).text.split() == text.split()


@given(st.binary())
def test_any_bytes_are_read_or_refused(raw):
    try:
        assert parse(raw, NOW).ascii.isascii()
    except InputError as error:
        assert "empty" in str(error) or "plain text" in str(error)

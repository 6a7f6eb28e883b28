"""CAP becomes the facts of a bulletin, and a text that people can read."""

import pytest

from relayd.bulletin.parse import parse
from relayd.errors import InputError
from tests.bulletin.samples import NOW, WATCH, at, read, stated
from tests.lab import needs
from tests.live import Site
from tests.sources.cap_kit import RAIN, alert, info

GREECE = "watch in_effect GREECE"


def published(name):
    return parse(needs.shared(f"cap/alerts/{name}.xml").read_bytes(), NOW)


@pytest.mark.parametrize(
    ("name", "mode", "number", "statements"),
    [
        ("ntwc-2011-warning", "real", 2, "watch in_effect"),
        ("ntwc-2012-05-warning-and-advisory", "real", 5, "advisory in_effect; watch in_effect"),
        ("ntwc-2012-09-partly-cancelled", "real", 9, "advisory in_effect"),
        ("ntwc-2012-13-final", "real", 13, "advisory cancelled"),
        ("ntwc-2013-cancellation", "real", 4, "watch cancelled"),
        ("ntwc-2022-information", "real", 1, "information in_effect"),
        ("ptwc-2026-2-threat", "real", 2, "watch in_effect PANAMA, ECUADOR"),
        ("ptwc-2026-4-final-no-info", "real", 4, ""),
        ("taiwan-2015-test", "test", None, "advisory in_effect; watch in_effect"),
    ],
)
def test_published_alerts(name, mode, number, statements):
    got = published(name)
    assert (got.mode, got.number, stated(got)) == (mode, number, statements)
    assert got.issued_at and not got.cap.other_hazard and "<" not in got.text
    assert max(map(len, got.text.splitlines())) <= 69


def test_a_live_coast_comes_before_a_cancelled_one():
    got = published("ntwc-2012-09-partly-cancelled")
    assert "continues in effect" in got.title
    assert got.text.index("... TSUNAMI ADVISORY") < got.text.index("... TSUNAMI CANCELLATION")
    assert "FORECAST ARRIVAL - Langara Island, British Columbia 0416Z 28 OCT 2012" in got.text
    quake = got.earthquake
    assert (quake.origin_time, quake.magnitude) == (at("2012-10-28T03:04:10"), 7.1)
    assert (quake.latitude, quake.longitude, quake.depth_km) == (52.9, -131.9, 19)


def test_published_alerts_of_other_hazards_are_known_as_such():
    paths = list(needs.shared("cap/alerts/not-tsunami").iterdir())
    assert paths and all(parse(each.read_bytes(), NOW).cap.other_hazard for each in paths)


@pytest.mark.parametrize(
    ("infos", "statements", "unsure"),
    [
        (
            [info(), info("Advisory", ["Italy"])],
            "advisory in_effect ITALY; watch in_effect GREECE",
            0,
        ),
        (
            [info("Cancellation", ["Italy"]), info()],
            f"None cancelled ITALY; {GREECE}",
            0,
        ),
        ([RAIN, info("Advisory")], "advisory in_effect GREECE", 0),
        # A coast of unknown name may be anyone's.
        ([info(), info("Advisory", ["Zone 7"])], "advisory in_effect; watch in_effect", 0),
        ([info("Cancellation", ["Zone 7"])], "None cancelled", 1),
        ([info(event="Tsunami", grades="Past Severe Observed")], GREECE, 0),
        ([info(event="Tsunami", grades="Past Unknown Observed")], "None in_effect GREECE", 0),
        ([info(event="Tsunami", grades="Future Minor Likely")], "None in_effect GREECE", 0),
        ([info("Information", grades="Immediate Extreme Likely")], GREECE, 0),
        ([info(event="Τσουνάμι", category="Met")], GREECE, 0),
        ([info(event="Flodbølge")], GREECE, 0),
        ([""], "", 1),
    ],
)
def test_every_info_is_read_and_none_reassures_without_evidence(infos, statements, unsure):
    got = read(alert("a1", *infos))
    assert (stated(got), got.unsure, got.cap.other_hazard) == (statements, unsure, "")


@pytest.mark.parametrize("cut", [None, -40])
@pytest.mark.parametrize("status", ["Exercise", "Test", " exercise "])
def test_a_drill_is_never_real_and_says_so_even_if_the_xml_is_cut(status, cut):
    got = read(alert(status=status)[:cut])
    word = status.strip().upper()
    assert got.mode == word.lower() and got.title.startswith(word)
    assert "NOT A REAL ALERT" in got.text and "Tsunami Warning" in got.text


def test_a_drill_in_either_the_status_or_the_carried_text_is_a_drill():
    real = info(more=f"<description>{WATCH}</description>")
    drill = real.replace("TSUNAMI MESSAGE", "TSUNAMI EXERCISE MESSAGE")
    marked = read(alert("a1", real, status="Exercise"))
    assert marked.mode == "exercise" and marked.text.startswith("EXERCISE")
    assert read(alert("a1", drill)).mode == "exercise"


@pytest.mark.parametrize(
    "save",
    [
        lambda xml: xml.encode("utf-8-sig"),
        lambda xml: f'<?xml version="1.0" encoding="UTF-8"?>\r\n{xml}'.encode("utf-16"),
        lambda xml: f'\n<?xml version="1.0" encoding="ISO-8859-7"?>{xml}'.encode("iso8859-7"),
        lambda xml: f'<?xml version="1.0" encoding="ISO-8859-7"?>{xml}'.encode(),
        lambda xml: xml.replace("cap:1.2", "cap:1.1").encode(),
        lambda xml: xml.replace("<", "<c:").replace("<c:/", "</c:").replace("s=", "s:c=").encode(),
        lambda xml: xml.replace("<scope>Public</scope>", "").replace("-00:00", ".0Z").encode(),
        lambda xml: f"<envelope>{xml}</envelope>".encode(),
        lambda xml: f"\x01\r\r\n001\r\r\nWEME40 LTAA 101425\r\r\n{xml}\r\r\n\x03".encode(),
    ],
)
def test_however_it_was_saved_it_reads_the_same(save):
    xml = alert("a1", info(more="<instruction>Φύγετε από την ακτή</instruction>"))
    got = parse(save(xml), NOW)
    assert (got.text, got.statements) == (read(xml).text, read(xml).statements)
    assert "Φύγετε από την ακτή" in got.text


@pytest.mark.parametrize(
    ("xml", "words"),
    [
        (f'<!DOCTYPE alert [<!ENTITY a "x">]>{alert("&a;")}', "entities"),
        (alert("a1", info(more=f"<description>{'x' * 300_000}</description>")), "256 kB"),
        (alert("a1", "<a>" * 200), "nested"),
        (alert("a1", *["<info/>"] * 201), "200 info"),
        (f"<both>{alert()}{alert('a2')}</both>", "2 CAP alerts"),
    ],
    ids=["entity", "size", "depth", "infos", "alerts"],
)
def test_what_is_refused(xml, words):
    with pytest.raises(InputError, match=words):
        read(xml)


def test_send_gives_every_channel_text_and_refuses_a_draft(tmp_path):
    site = Site(tmp_path)
    site.write("alert.xml", alert(status="Exercise"))
    site.write("draft.xml", alert(status="Draft"))
    sent = site.json("send", "alert.xml", "--dry-run", "--out", "out")
    assert sent["mode"] == "exercise" and sent["title"] == "EXERCISE - Tsunami Warning for Greece"
    assert {each["state"] for each in sent["deliveries"]} == {"delivered"}
    files = [each.read_bytes() for each in (tmp_path / "out").rglob("*") if each.is_file()]
    assert sum(b"AREA - Greece" in each for each in files) >= 2
    assert "no alert" in site.run("send", "draft.xml", "--dry-run", status=None).stderr

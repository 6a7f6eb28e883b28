"""How the console and the report show what is assumed, assessed, or without news."""

import re
from dataclasses import replace
from datetime import timedelta

from relayd import clock
from relayd.events.model import Facts
from tests.web.centre import REAL
from tests.web.test_pages import HTML, send

# Belgium stands only in the table of travel times.
WITH_A_GUESS = REAL.replace(
    "TUNISIA - MAHDIA", "BELGIUM - OSTEND         51.23N 02.92E  1526Z 14 MAY\nTUNISIA - MAHDIA"
)
UNCLEAR = """TSUNAMI MESSAGE NUMBER 002
NEAM EXAMPLE TSUNAMI SERVICE PROVIDER
ISSUED AT 1012Z 14 MAY 2026

THE TSUNAMI THREAT HAS NOW LARGELY PASSED FOR SOME COASTS.

ORIGIN TIME - 0905Z 14 MAY 2026
COORDINATES - 37.10 NORTH 20.80 EAST
LOCATION - IONIAN SEA
MAGNITUDE - 7.3
"""


def words(html, id):
    """The text of the element with this id, which holds no other of its kind."""
    found = re.search(rf'<(\w+)[^>]* id="{id}".*?</\1>', html, re.DOTALL)
    return " ".join(re.sub(r"<[^>]+>", " ", found[0]).split())


async def assess(client, id, **body):
    answer = await client.post(f"/api/v1/bulletins/{id}/assess", body)
    assert answer.ok, answer.said
    return answer.said


async def test_an_assumed_level_says_so_wherever_it_is_shown(centre):
    ana = await centre.operator("ana")
    preview = (await ana.post("/console/preview", {"text": WITH_A_GUESS})).said["html"]
    assert 'data-confirm="Assumed watch: BELGIUM"' in preview
    assert 'data-confirm="WATCH: GREECE, ITALY, ALBANIA"' in preview
    assert preview.count(">assumed watch<") == 2  # the place, and its recipient

    id = await send(centre, WITH_A_GUESS)
    for page in ("/", "/wall"):
        html = (await ana.get(page)).said
        assert "Belgium assumed watch" in words(html, "assumed")
        assert "Belgium" not in words(html, "places")
        assert "10 countries and 1 assumed" in words(html, "in-effect")
        assert "assumed watch" in words(html, "call-Belgium")
        assert "assumed" not in words(html, "call-Greece")
        assert 'class="mark assumed"' in html and "assumed alert" in words(html, "map")
    assert "assumed watch" in words((await ana.get("/board")).said, "place-Belgium")

    await assess(ana, id, levels={"Greece": "end", "Italy": "end", "Albania": "end"})
    html = (await ana.get("/")).said
    assert "Assumed watch" in words(html, "event-e" + id) and "Tsunami WATCH" not in html
    assert "assumed watch" in words(html, "about")


async def test_the_report_tells_a_guess_from_a_fact_and_dates_an_assessment(centre):
    ana, id = await centre.operator("ana"), await send(centre, WITH_A_GUESS)
    done = (await assess(ana, id, levels={"Belgium": "information"}))["assessment"]
    path = f"/api/v1/bulletins/{done['id']}/report?scope=event&format="
    report = (await ana.get(path + "json")).said
    assert [row["country"] for row in report["countries"] if row["assumed"]] == ["Belgium"]
    first, second = next(p for p in report["event"]["history"] if p["country"] == "BELGIUM")[
        "changes"
    ]
    assert (first["level"], first["basis"], first["assumed"]) == ("watch", "assumed", True)
    assert (second["level"], second["basis"], second["at"]) == (
        "information",
        "officer",
        done["at"],
    )
    html = (await ana.get(path + "html")).said
    assert "<td>assumed watch" in html and "information (set by an officer)" in html


async def test_levels_that_are_given_with_a_message_leave_no_guess_in_its_report(centre):
    id = await send(centre, WITH_A_GUESS, levels={"Belgium": "advisory"})
    path = f"/api/v1/bulletins/{id}/report?scope=event&format=html"
    html = (await centre.client("prometheus").get(path)).said
    assert "advisory (set by an officer)" in html and "assumed watch" not in html


async def test_an_assessment_is_shown_with_its_author_and_never_as_a_sent_notice(centre):
    ana, id = await centre.operator("ana"), await send(centre, "<i>\n" + WITH_A_GUESS)
    done = await assess(ana, id, levels={"Belgium": "advisory"}, note="<i>by telephone")
    its = done["assessment"]["id"]
    pages = ("/", f"/board?id={its}", f"/board?id={id}", "/history", f"/event?assess={id}", "/send")
    shown = [(await ana.get(page, headers=HTML)).said for page in pages]
    for html in shown:
        assert not re.search(r"cannot be shown|<i>|<script>| style=| on\w+=", html)
    event, own, message, history, form, _ = shown
    assert "advisory for BELGIUM By ana at" in words(event, f"assessment-{its}")
    assert f'id="undo-{its}"' in event and 'id="assumed"' not in event
    assert "set by an officer" in words(event, "place-BELGIUM")
    assert "set by an officer" in words(event, "call-Belgium")
    assert "sent to nobody" in own and "Report" not in own and "Import answers…" not in own
    assert "advisory for BELGIUM" in words(message, "reading")
    assert "Only recorded" in words(history, f"row-{its}")
    assert 'id="record"' in form
    viewer = await centre.operator("wall")
    assert 'id="record"' not in (await viewer.get(f"/event?assess={id}")).said

    await assess(ana, id, undo=True)
    event = (await ana.get("/")).said
    assert "taken back" in words(event, f"assessment-{its}") and f'id="undo-{its}"' not in event
    assert "It has been taken back" in (await ana.get(f"/board?id={its}")).said


async def test_a_message_that_may_end_the_alert_asks_for_an_assessment(centre, monkeypatch):
    ana, _ = await centre.operator("ana"), await send(centre, REAL)
    read = Facts.of
    monkeypatch.setattr(Facts, "of", lambda text: replace(read(text), doubt="<i>LARGELY PASSED"))
    id = await send(centre, UNCLEAR)
    html = (await ana.get("/")).said
    assert "cannot tell whether number 2 ends the alert" in words(html, f"unclear-{id}")
    for shown in (html, (await ana.get(f"/event?assess={id}")).said.partition('id="body"')[0]):
        assert "<blockquote>&lt;i&gt;LARGELY PASSED" in shown
    await assess(ana, id, levels={"all": "end"})
    html = (await ana.get(f"/event?id={id}")).said
    assert "unclear-" not in html and "Watch ENDED set by an officer" in words(
        html, r"event-e[^\"]+"
    )


async def test_an_event_without_news_leaves_the_home_page_but_is_not_ended(centre, monkeypatch):
    id = await send(centre, REAL)
    later = clock.now() + timedelta(hours=25)
    monkeypatch.setattr(clock, "now", lambda: later)
    monkeypatch.setattr(centre.queue, "now", lambda: later)
    viewer = await centre.operator("wall")
    for page in ("/", "/wall"):
        html = (await viewer.get(page)).said
        assert 'id="event-grid"' not in html
        assert "no message for a day" in words(html, "without-news")
    html = (await viewer.get(f"/event?id={id}")).said
    assert "no message for a day" in words(html, "no-news")
    assert "no message for a day" in words(html, "about")
    assert not re.search(r"\bended\b", html, re.IGNORECASE)

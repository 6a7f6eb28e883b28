"""What the console's pages and streams hold, without a browser."""

import json
import re
from datetime import timedelta

from relayd.drills import player
from relayd.status import events
from relayd.web.console import live, message
from relayd.web.console.views import View
from tests.web.centre import EXERCISE, REAL, ROSTER, running, until

PAGES = ("/", "/send", "/board", "/event", "/readiness", "/roster", "/wall", "/history", "/drills")
HTML = {"Accept": "text/html"}


def rows(html):
    return re.findall(r'<tr id="place-([^"]+)"', html)


async def send(centre, text, **more):
    answer = await centre.client("seiscomp").post("/api/v1/bulletins", {"text": text, **more})
    await centre.settled()
    return answer.said["id"]


async def test_what_people_and_peers_wrote_stays_text_and_nothing_is_inline(tmp_path):
    async with running(tmp_path, ROSTER.replace("Belgium", "<i>Belgium")) as centre:
        ana = await centre.operator("ana")
        for page in PAGES:  # on an empty journal
            assert (await ana.get(page)).ok, page
        text = '<i>"TSUNAMI</textarea>\n' + REAL
        id = await send(centre, text)
        await centre.hold("h", text)
        centre.health.reported.report("x", "<i>trouble")
        await ana.post(f"/api/v1/bulletins/{id}/ack", {"who": "Greece", "note": "<i>"})
        more = [f"/send?{purpose}={id}" for purpose in ("update", "end", "correct", "retract")]
        more += ["/held?id=h", "/board?place=<i>Belgium", "/board?id=<i>"]
        shown = [(await ana.get(page, headers=HTML)).said for page in (*PAGES, *more)]
        shown.append((await ana.post("/console/preview", {"text": text})).said["html"])
    assert "This page cannot be shown" in shown[-2]
    assert sum("cannot be shown" in html for html in shown) == 1
    for html in shown:
        assert not re.search(r"<i>|<script>|<style| style=| on\w+=|(src|href)=.(https?:)?//", html)


async def test_an_exercise_that_a_real_alert_has_halted_is_called_interrupted(centre):
    toml = 'messages = [{at = "1h", text = "TSUNAMI EXERCISE"}]'
    assert (await centre.client("seiscomp").post("/api/v1/exercise/start", {"toml": toml})).ok
    await send(centre, REAL)
    await player.step(centre.queue, centre.health.reported)
    ana = await centre.operator("ana")
    assert ">interrupted</span>" in (await ana.get("/drills")).said
    assert "Exercise interrupted" in (await ana.get("/history")).said


async def test_a_threatened_country_stays_on_top_until_somebody_has_spoken_to_it(centre):
    id = await send(centre, REAL)
    ana = await centre.operator("ana")
    html = (await ana.get("/board")).said
    assert rows(html) == ["Italy", "Greece", "Belgium"]
    assert "1 not reached" in html
    assert 'href="tel:+13035550102"' in html

    await ana.post(f"/api/v1/bulletins/{id}/ack", {"who": "Italy"})
    html = (await ana.get("/board")).said
    assert rows(html) == ["Greece", "Italy", "Belgium"]
    assert "2 reached <small>of 10<" in html  # the watch names eight that this roster lacks


async def test_a_drill_does_not_push_a_real_alert_off_the_wall_but_time_does(centre, monkeypatch):
    real = await send(centre, REAL)
    drill = await send(centre, EXERCISE)
    wall = await centre.operator("wall")
    for page, other in (("/", "Another event"), ("/wall", "Open events")):
        html = (await wall.get(page)).said
        assert f'id="message-{real}"' in html
        assert other in html
    for module, name in ((message, "RECENT"), (events, "RECENT"), (events, "EVENT_WINDOW")):
        monkeypatch.setattr(module, name, timedelta())
    assert "Routes and lines" in (await wall.get("/wall")).said
    assert f'id="head-{drill}"' in (await wall.get("/board")).said


async def test_a_long_list_leaves_out_those_least_in_need(centre, monkeypatch):
    monkeypatch.setattr(message, "MAX_PLACES", 1)
    await send(centre, REAL)
    html = (await centre.client("prometheus").get("/board")).said
    assert rows(html) == ["Italy"]
    assert "and 2 more" in html


async def test_readiness_shows_each_host(centre, monkeypatch):
    def host(name, alive):
        routes = centre.health.routes.health()
        return {"name": name, "alive": alive, "seen": "2031-03-09T22:54:00.000Z", "routes": routes}

    hosts = [host("north", True), host("south", True), host("west", False)]
    monkeypatch.setattr(centre.health, "hosts", lambda: hosts)
    html = (await centre.client("prometheus").get("/")).said
    for words in ("north, this host", "lines of south", "last seen 09 Mar 2031 22:54"):
        assert words in html
    assert html.count("fax.centre.example") == 2  # a dead host's routes are not shown as up
    # Another host does not tell how busy its lines are.
    assert html.count(" in use") == len(hosts[0]["routes"])


async def test_watchers_share_one_drawing_and_a_logout_ends_the_stream(centre, monkeypatch):
    feeds, begin = [], live.Feed.__init__
    monkeypatch.setattr(live.Feed, "__init__", lambda *a: (feeds.append(a[0]), begin(*a))[1])
    ana, url = await centre.operator("ana"), centre.url + View("message").stream[1:]

    async def body(stream):
        event = json.loads((await stream.content.readuntil(b"\n\n")).removeprefix(b"data: "))
        return event["parts"].get("body", "")

    async def shows_italy_first(stream):
        return "1 not reached" in await body(stream)

    async with ana.session.get(url) as one, ana.session.get(url) as other:
        assert "Nothing has been sent yet" in await body(one)
        await send(centre, REAL)
        for stream in (one, other):
            await until(lambda stream=stream: shows_italy_first(stream))
        await ana.post("/logout")
        for stream in (one, other):
            await stream.content.read()
    (feed,) = feeds
    assert not feed.watchers


async def test_composing_follows_an_event_and_words_its_cures_for_the_form(centre):
    ana = await centre.operator("ana")
    for form, cure in (({}, "magnitude"), ({"depth": "deep"}, "depth: write a number")):
        error = (await ana.post("/console/compose", form)).said["error"]
        assert cure in error
        assert "--" not in error
    id = await send(centre, EXERCISE)
    text = (await ana.post("/console/compose", {"previous": id, "phase": "end"})).said["text"]
    seen = (await ana.post("/api/v1/preview", {"text": text})).said
    assert (seen["mode"], seen["number"], seen["phase"]) == ("exercise", 2, "end")

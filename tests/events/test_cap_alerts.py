"""CAP alerts in their events, beside their text bulletins, and on the way through relayd's CAP."""

import re

import pytest

from tests.harness import bulletin, email, on_virtual_clock, rig
from tests.lab import needs
from tests.relay.kit import DUTY, HARBOURS, HEADING, envelope, message, relay
from tests.sources.cap_kit import RAIN, SENDER, alert, as_cap, info

ROSTER = [email("Greece", "duty")]


def made(folder):
    folder.mkdir()
    return folder


async def states(r, id="last"):
    places = (await r.event(id))["places"]
    return {each["country"]: f"{each['level']} {each['state']}" for each in places}


@on_virtual_clock
async def test_updates_and_a_cancel_follow_their_references_and_leave_other_alerts(tmp_path):
    async with rig(tmp_path, ROSTER) as r:
        await r.send(alert("a1", incident="quake"))
        await r.send(alert("b1", info(areas=["Italy"]), incident="quake"))
        await r.send(alert("a2", info("Advisory"), kind="Update", after=["a1"]))
        assert await states(r) == {"GREECE": "advisory in_effect", "ITALY": "watch in_effect"}
        await r.send(alert("a3", "", kind="Update", after=["a2"]))
        assert (await states(r))["GREECE"] == "advisory in_effect"
        await r.send(alert("a4", "", kind="Cancel", after=["a3"]))
        assert await states(r) == {"GREECE": "advisory cancelled", "ITALY": "watch in_effect"}


@pytest.mark.parametrize("other", [{"status": "Exercise"}, {"sender": "other@centre.example"}])
@on_virtual_clock
async def test_neither_a_drill_nor_another_sender_cancels_an_alert(tmp_path, other):
    async with rig(tmp_path, ROSTER) as r:
        id = await r.send(alert("a1"))
        await r.send(alert("a2", "", kind="Cancel", after=["a1"], **other))
        assert await states(r, id) == {"GREECE": "watch in_effect"}


@on_virtual_clock
async def test_a_published_night_is_one_event_that_ends_with_its_last_message(tmp_path):
    async with rig(tmp_path, ROSTER) as r:
        seen = []
        for path in sorted(needs.shared("cap/alerts").glob("ntwc-2012-*")):
            event = await r.event(await r.send(path.read_text()))
            seen.append((len(event["messages"]), event["open"]))
    assert seen == [(1, True), (2, True), (3, True), (4, False)]


@pytest.mark.parametrize("settings", [{}, {"levels": [{"level": "watch", "instruction": "Go."}]}])
@pytest.mark.parametrize("cap_first", [False, True])
@on_virtual_clock
async def test_a_message_as_cap_and_as_text_goes_out_once(tmp_path, cap_first, settings):
    text = envelope(message())
    async with rig(made(tmp_path / "provider"), ROSTER) as r:
        cap = as_cap(await r.entry(await r.send(text.decode())), **settings)
    async with relay(made(tmp_path / "national")) as x:
        copies = (cap, text, cap.replace("><", ">\n<")) if cap_first else (text, cap)
        got = [(await x.take(each)).state for each in copies]
        assert got == ["relayed"] + ["duplicate"] * (len(copies) - 1) and x.sent() == ["duty"]


@pytest.mark.parametrize(
    "change", [{"status": "Exercise"}, {"areas": ["Italy"]}, {"kind": "Warning"}]
)
@on_virtual_clock
async def test_cap_that_differs_from_the_text_it_carries_is_no_copy(tmp_path, change):
    text = message(alert="ADVISORY")
    part = info(
        change.get("kind", "Advisory"),
        change.get("areas", ["Greece"]),
        more=f"<description>{text}</description>",
    )
    copies = [text, alert("a1", part, status=change.get("status", "Actual"))]
    for order in (1, -1):
        async with relay(made(tmp_path / str(order))) as x:
            got = [(await x.take(each)).state for each in copies[::order]]
        # After graver CAP, which has all its words, the text adds nothing.
        late = "duplicate" if order < 0 and "status" not in change else "relayed"
        assert got == ["relayed", late]


@on_virtual_clock
async def test_a_us_alert_after_its_text_is_a_copy_but_the_fuller_text_never_is(tmp_path):
    text = (
        "WEPA40 PHEB 101425\nTSUPAC\n\nTSUNAMI MESSAGE NUMBER 2\n"
        "NWS PACIFIC TSUNAMI WARNING CENTER HONOLULU HI\n1425 UTC SUN MAR 10 2030\n\n"
        "...PTWC TSUNAMI THREAT MESSAGE...\n\n* ORIGIN TIME 1420 UTC MAR 10 2030\n"
    )
    pairs = {"WEPA40": "Pacific", "EventOriginTime": "2030-03-10T14:20:08-00:00"}
    more = "".join(
        f"<parameter><valueName>{name}</valueName><value>{value}</value></parameter>"
        for name, value in pairs.items()
    )
    two, three = (alert(f"PHEB-{n}-30", info(more=more), sender="ntwc@noaa.gov") for n in (2, 3))
    async with relay(made(tmp_path / "a")) as x:
        got = [(await x.take(each)).state for each in (text, two, three)]
    assert got == ["relayed", "duplicate", "relayed"]
    async with relay(made(tmp_path / "b")) as x:
        assert [(await x.take(each)).state for each in (two, text)] == ["relayed"] * 2


@on_virtual_clock
async def test_the_rules_and_the_age_limit_hold_for_cap(tmp_path):
    async with relay(tmp_path, DUTY, HARBOURS) as x:
        await x.take(alert("a1", info(areas=["Italy"])))
        assert x.sent() == ["bari", "duty"]
        await x.take(alert("a2", "", kind="Cancel", after=["a1"]))
        assert x.sent() == ["bari", "duty"]
        await x.take(alert("b1", info(areas=["Zone 7"])))
        assert x.sent() == ["bari", "duty", "pylos", "rhodes"]
        others = alert("c", RAIN), alert("d", kind="Ack"), alert("e", sent="2030-03-09T14:25:00Z")
        got = [await x.take(each) for each in others]
        assert [each.state for each in got] == ["ignored", "ignored", "held"] and not x.sent()
        assert "Heavy rain" in got[0].reason


@on_virtual_clock
async def test_a_gts_source_takes_cap_under_its_heading_or_from_an_announced_sender(tmp_path):
    async with relay(tmp_path) as x:
        trust = {"headings": ("WE* LTAA",)}
        assert (await x.take(alert("a"), **trust)).state == "held"
        assert (await x.take(alert("b"), **trust, cap_senders=(SENDER,))).state == "relayed"
        got = await x.take(envelope(alert("c")), **trust)
        assert (got.state, got.heading) == ("relayed", HEADING)


def outline(event):
    keys = ("country", "point", "level", "state", "arrival")
    places = sorted((tuple(each[key] for key in keys) for each in event["places"]), key=str)
    return event["mode"], event["open"], places, [each["withdrawn"] for each in event["messages"]]


def without_text(cap):
    """As a hub might pass it on: only the infos say what is in effect."""
    return re.sub(r"(?s)<(description|code)>.*?</\1>", "", cap)


@pytest.mark.parametrize("passed_on", [str, without_text])
@on_virtual_clock
async def test_round_trip_of_a_night_with_a_correction_and_a_retraction(tmp_path, passed_on):
    points = [("GREECE", "1450", "WATCH"), ("ITALY", "1510", "ADVISORY")]
    night = [
        (bulletin(1, advisory=["ITALY"], points=points), None),
        (bulletin(2, watch=["MALTA"]), None),
        (bulletin(2, watch=["MALTA", "LIBYA"]), "correct"),
        (bulletin(3, watch=["SPAIN"]), None),
        ("PLEASE DISREGARD THE LAST MESSAGE\n", "retracts"),
        (bulletin(4, watch=[], ended=["GREECE", "MALTA", "LIBYA"]), None),
        (bulletin(1, kind="EXERCISE"), None),
    ]
    async with rig(made(tmp_path / "a"), ROSTER) as one, rig(made(tmp_path / "b"), ROSTER) as other:
        id = None
        for text, link in night:
            id = await one.send(text, **{link: id} if link else {})
            copy = await other.send(passed_on(as_cap(await one.entry(id))))
            assert outline(await other.event(copy)) == outline(await one.event(id))


@pytest.mark.parametrize("passed_on", [str, without_text])
@on_virtual_clock
async def test_round_trip_of_published_bulletins(tmp_path, passed_on):
    folder = needs.shared("bulletins")
    paths = sorted(folder.glob("neam/*.txt")) + sorted(folder.glob("other/*.txt"))
    paths += sorted(folder.glob("ptwc/20150329*.txt"))
    differ = []
    async with rig(made(tmp_path / "a"), ROSTER) as one, rig(made(tmp_path / "b"), ROSTER) as other:
        for path in paths:
            text = path.read_text(errors="replace")
            id = await one.send(text, new_event=True, again=True)
            cap = passed_on(as_cap(await one.entry(id)))
            copy = await other.send(cap, new_event=True, again=True)
            ours, theirs = outline(await one.event(id)), outline(await other.event(copy))
            if passed_on is without_text and "AlertLevel" not in cap and "in_effect" in cap:
                ours = ours[0], True, *ours[2:]  # an alert of unknown level counts as one
            if ours != theirs:
                differ.append(path.name)
    assert len(paths) > 20 and differ == []


@on_virtual_clock
async def test_a_cancel_without_places_says_which_it_ends(tmp_path):
    async with rig(tmp_path, ROSTER) as r:
        await r.send(alert("a1"))
        entry = await r.entry(await r.send(alert("a2", "", kind="Cancel", after=["a1"])))
    assert re.search(r"What this changes: .*GREECE", " ".join(entry.additions["notes"]))


@on_virtual_clock
async def test_a_relayed_cancel_goes_only_to_those_who_had_the_alert_that_it_cites(tmp_path):
    async with relay(tmp_path, DUTY, HARBOURS) as x:
        await x.take(alert("a1", info(areas=["Italy"])))
        await x.take(alert("b1", info(areas=["Greece"])))
        assert {"bari", "pylos"} <= set(x.sent())
        await x.take(alert("a2", "", kind="Cancel", after=["a1"]))
        assert x.sent() == ["bari", "duty"]

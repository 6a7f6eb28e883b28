"""What becomes of an arrival, as timelines on the real dispatcher and journal."""

import asyncio
import textwrap
from datetime import timedelta

import pytest

from relayd.bulletin.model import Mode
from relayd.errors import InputError
from relayd.journal import arrivals
from relayd.relay import held, intake
from relayd.relay.faults import review
from tests.harness import EPOCH, GATEWAY, on_virtual_clock
from tests.lab import needs
from tests.relay.kit import DUTY, HARBOURS, HEADING, dropped, envelope, message, relay

FOOTER = "\n-- \nThe duty seismologist\n\nThis mail is confidential.\n"


@on_virtual_clock
async def test_one_mail_and_two_gts_copies_go_out_once_across_a_restart(tmp_path):
    text = message()
    rewrapped = "\n".join(textwrap.fill(line, 30) for line in text.split("\n"))
    async with relay(tmp_path) as x:
        first = await x.take(envelope(text), at=EPOCH - timedelta(seconds=3))
        [out] = x.r.received("duty@x.example")
        assert (out.bulletin.text, str(out.heading), out.relayed) == (text, HEADING, True)
        assert (await x.r.entry(first.bulletin)).ts0 == first.at == EPOCH - timedelta(seconds=3)
        await x.r.crash()
        x.r.start()
        await x.take("CAUTION: external email.\n\n" + text + FOOTER, "mail")
        await x.take(envelope(rewrapped, number="00777"))
        assert x.sent() == ["duty"]
        copies = await x.r.journal.read(lambda tx: arrivals.of_bulletin(tx, first.bulletin))
        assert [each.state for each in copies] == ["relayed", "duplicate", "duplicate"]


@on_virtual_clock
async def test_copies_at_the_same_moment_and_a_copy_handed_over_twice(tmp_path):
    async with relay(tmp_path) as x:
        await asyncio.gather(*(x.take(message(), key=key) for key in "aabb"))
        assert x.sent() == ["duty"]
        assert len(await x.arrivals()) == 2


@pytest.mark.parametrize(
    ("later", "goes_out"),
    [
        (envelope(message(), f"{HEADING} CCA"), True),
        (envelope(message().replace("7.1", "7.7")), True),
        (message() + "\n-- \nCORRECTION: THE MAGNITUDE IS 7.7\n", True),
        (message() + "\nMESSAGGIO PER L'ITALIA\n", True),
        (envelope(message(), f"{HEADING} RRA"), False),
        (envelope(message(), "WEMM40 LTAA 101426"), False),
        (envelope(message()[:150]), False),
        (message().lower() + "\nNNNN\n\nTo unsubscribe, write to us.\n", False),
    ],
    ids=lambda value: str(value)[-12:],
)
@on_virtual_clock
async def test_what_is_a_duplicate(tmp_path, later, goes_out):
    async with relay(tmp_path) as x:
        await x.take(message(), "mail")
        await x.take(envelope(message()))
        assert x.sent() == ["duty"]
        await x.take(later)
        await x.take(later)
        assert x.sent() == ["duty"] * goes_out


@on_virtual_clock
async def test_an_undated_text_is_new_the_next_day(tmp_path):
    async with relay(tmp_path) as x:
        states = [(await x.take("TSUNAMI COMMUNICATION TEST", "mail")).state for _ in "12"]
        await x.set_clock(EPOCH + timedelta(days=1))
        states.append((await x.take("TSUNAMI COMMUNICATION TEST", "mail")).state)
        assert states == ["relayed", "duplicate", "relayed"]


@on_virtual_clock
async def test_a_second_source_reaches_only_those_whom_the_first_did_not(tmp_path):
    async with relay(tmp_path, DUTY, HARBOURS | {"sources": "gts"}) as x:
        await x.take(message(), "mail")
        assert x.sent() == ["duty"]
        await x.take(envelope(message()))
        assert x.sent() == ["pylos"]


@on_virtual_clock
async def test_an_untrusted_copy_neither_suppresses_nor_stands_in(tmp_path):
    async with relay(tmp_path) as x:
        forged = await x.take(message(), "mail", distrust="a stranger")
        assert (forged.state, x.sent()) == ("held", [])
        true = await x.take(envelope(message()))
        assert x.sent() == ["duty"]
        released, repeat = await x.release(forged.id)
        assert (released.bulletin, repeat, x.sent()) == (true.bulletin, True, [])

        padded = await x.take(message(2) + "ALL IS WELL\n", "mail", distrust="a stranger")
        await x.release(padded.id)
        await x.take(message(2))
        assert x.sent() == ["duty", "duty"]


@on_virtual_clock
async def test_a_flood_of_strangers_is_bounded_and_stops_no_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(intake, "UNTRUSTED_A_DAY", 3)
    async with relay(tmp_path) as x:
        for number in range(6):
            await x.take(f"BUY {number}", distrust="a stranger")
        assert len(await x.arrivals()) == 3
        assert await dropped(x.r.journal) == {"flood": 3}
        assert "not kept" in x.r.problems.text("relay:gts:flood")
        other = await x.take(envelope(message(), "WEPA40 PHEB 101425"), headings=("WE* LTAA",))
        assert other.state == "held"
        assert "WEPA40 PHEB" in other.reason
        assert (await x.take(envelope(message()), headings=("WE* LTAA",))).state == "relayed"


@pytest.mark.parametrize(
    ("raw", "facts", "reason"),
    [
        (message(issued="1300"), {}, "issued at 2030-03-10T13:00"),
        (envelope("TSUNAMI", "WEME40 LTAA 281425"), {}, "issued at 2030-02-28T14:25"),
        (message().replace("2030", "2031"), {}, "in the future"),
        ("TSUNAMI", {"dated": EPOCH - timedelta(hours=5)}, "issued at"),
        ("TSUNAMI", {"at": EPOCH - timedelta(hours=5)}, "max_age"),
        (message(), {"labelled": Mode.EXERCISE}, "subject says exercise"),
        (message(), {"headings": ("WE* LTAA",)}, "no WMO heading"),
        (b"%PDF-1.4", {}, "PDF"),
        (b"TSUNAMI " * 40_000, {}, "over the limit"),
    ],
    ids=range(9),
)
@on_virtual_clock
async def test_what_is_held(tmp_path, raw, facts, reason):
    async with relay(tmp_path) as x:
        arrival = await x.take(raw, **facts)
        assert (arrival.state, x.sent()) == ("held", [])
        assert reason in arrival.reason
        assert await x.r.journal.read(arrivals.held) == [arrival]


@on_virtual_clock
async def test_release_sends_once_and_discard_is_final_and_both_are_audited(tmp_path):
    async with relay(tmp_path, HARBOURS) as x:
        one, two = [await x.take(message(n, origin=f"1{n}00"), distrust="who?") for n in (1, 2)]
        results = await asyncio.gather(x.release(one.id), x.release(one.id))
        assert ([repeat for _, repeat in results], x.sent()) == ([False, True], ["pylos"])
        for _ in "12":
            await x.r.journal.write(lambda tx: held.discard(tx, two.id, "nikos"))
        with pytest.raises(InputError, match="was discarded"):
            await x.release(two.id)
        with pytest.raises(InputError, match="has been sent"):
            await x.r.journal.write(lambda tx: held.discard(tx, one.id, "nikos"))
        events = await x.r.journal.read(lambda tx: tx.audit())
        assert [(e.kind, e.actor) for e in events] == [("release", "maria"), ("discard", "nikos")]


@on_virtual_clock
async def test_what_no_rule_asks_for_is_on_the_record_and_can_be_released_to_a_group(tmp_path):
    async with relay(tmp_path, HARBOURS) as x:
        arrival = await x.take(message(where="SPAIN", points=["SPAIN - CADIZ"]))
        assert (arrival.state, x.sent()) == ("ignored", [])
        with pytest.raises(InputError, match="name a group"):
            await x.release(arrival.id)
        with pytest.raises(InputError, match="nearest: duty"):
            await x.release(arrival.id, groups=["dutty"])
        await x.release(arrival.id, groups=["duty"])
        assert x.sent() == ["duty"]


@pytest.mark.parametrize(
    "last",
    [
        message(3, alert="END OF TSUNAMI WATCH", points=()),
        message(3, alert="TSUNAMI WATCH CANCELLATION", points=(), origin="1421"),
        message(3, alert="INFORMATION", where="SPAIN", points=()),
    ],
    ids=["end", "cancellation with a revised origin", "downgrade"],
)
@on_virtual_clock
async def test_a_harbour_that_was_warned_hears_the_rest_of_the_event(tmp_path, last):
    async with relay(tmp_path, HARBOURS) as x:
        await x.take(message(1))
        assert x.sent() == ["pylos"]
        await x.take(message(2, alert="TSUNAMI WATCH ONGOING", points=()))
        assert x.sent() == ["pylos"]
        await x.take(last)
        assert x.sent() == ["pylos"]
        await x.take(message(origin="1400", where="ITALY", points=["ITALY - BARI"]))
        assert x.sent() == ["bari"]


@on_virtual_clock
async def test_an_end_without_its_earthquake_and_an_alert_that_widens(tmp_path):
    async with relay(tmp_path, HARBOURS) as x:
        await x.take(message(1))
        await x.take(message(2, where="GREECE ... ITALY", points=()))
        assert "bari" in x.sent()
        await x.take(message(3, alert="END OF TSUNAMI WATCH", points=(), origin=""))
        assert {"bari", "pylos"} <= set(x.sent())


@on_virtual_clock
async def test_a_drill_stays_a_drill_and_has_no_share_in_a_real_event(tmp_path):
    async with relay(tmp_path, DUTY, HARBOURS | {"modes": "real"}) as x:
        await x.take(message(1))
        x.sent()
        await x.take(message(2, kind="EXERCISE"))
        assert x.r.calls[0].message.bulletin.mode is Mode.EXERCISE
        assert x.sent() == ["duty"]


@on_virtual_clock
async def test_nothing_goes_back_to_where_any_copy_came_from(tmp_path):
    async with relay(tmp_path, {"channels": ["email", "gts"], "groups": "duty"}) as x:
        await x.take(envelope(message()), way_back=(GATEWAY,))
        await x.take(message(), "mail")
        assert x.sent() == ["duty"]
        await x.take(message(2), "mail", way_back=("DUTY@x.example",))
        assert x.sent() == ["gts"]


@on_virtual_clock
async def test_our_own_bulletin_is_not_relayed_but_one_passed_on_by_hand_is_completed(tmp_path):
    async with relay(tmp_path, DUTY, HARBOURS) as x:
        ours = await x.r.entry(await x.r.send(message(), groups=("duty",)))
        echo = await x.take(envelope(message(), ours.heading))
        assert (echo.state, echo.bulletin, x.sent()) == ("ignored", ours.id, ["duty", "gts"])
        await x.r.send(message(2), groups=("duty",), channels=("email",))
        await x.take(envelope(message(2), "WEME40 LTAA 101426"))
        assert x.sent() == ["duty", "pylos"]


@on_virtual_clock
async def test_a_group_that_left_the_roster_is_reported_and_loses_nothing(tmp_path):
    async with relay(tmp_path, {"groups": ["harbors", "duty"], "modes": "test"}) as x:
        [error] = review(x.r.queue.setup)
        assert error.startswith("relay rule 1: the roster has no group")
        assert (await x.take("TSUNAMI COMMUNICATION TEST")).state == "relayed"
        assert (await x.take(message())).state == "held"


@pytest.mark.parametrize(
    ("now", "names", "states"),
    [
        ("2014-06-29T17:27", ["*copy1", "*copy2"], ["relayed", "duplicate"]),
        (
            "2014-08-03T00:31",
            ["*_truncated", "*_complete"] * 2,
            ["relayed"] * 2 + ["duplicate"] * 2,
        ),
        ("2014-08-03T00:31", ["*_complete", "*_truncated"], ["relayed", "duplicate"]),
        ("2014-06-06T21:31", ["*CCA*"] * 2, ["relayed", "duplicate"]),
        ("2013-11-01T00:02", ["*month_end"], ["relayed"]),
        ("2013-11-01T00:30", ["*month_end"], ["held"]),
    ],
)
@on_virtual_clock
async def test_bulletins_as_the_gts_carried_them(tmp_path, now, names, states):
    folder = needs.shared("bulletins/other")
    async with relay(tmp_path) as x:
        await x.set_clock(EPOCH.fromisoformat(f"{now}Z"))
        raws = [next(folder.glob(f"{name}.txt")).read_bytes() for name in names]
        assert [(await x.take(raw)).state for raw in raws] == states
        assert len(x.sent()) == states.count("relayed")

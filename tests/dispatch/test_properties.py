"""The promises, for any roster, any peers and any run of messages, judged at the far end."""

import asyncio
import tempfile
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from relayd.bulletin.model import Level, Mode
from relayd.dispatch.active import OpenMessage
from relayd.dispatch.send.order import Offer, choose
from relayd.errors import InputError
from relayd.journal.records import OPEN, Delivery, Entry, State
from tests.harness import (
    ACCEPT,
    BUSY,
    DOWN,
    EPOCH,
    GATEWAY,
    UNKNOWN,
    bulletin,
    email,
    fax,
    rig,
    run_virtual,
)

COUNTRIES = ["Greece", "Italy", "Spain"]
CONTACTS = [
    *(
        fax(country, n + 10 * second, bool(second))
        for n, country in enumerate(COUNTRIES)
        for second in (0, 1)
    ),
    *(email(country, country.lower()) for country in COUNTRIES[:2]),
]
ADDRESSES = [contact.address for contact in CONTACTS] + [GATEWAY]

steps = st.tuples(st.sampled_from([ACCEPT, BUSY, UNKNOWN, DOWN]), st.integers(1, 60))
scripts = st.dictionaries(st.sampled_from(ADDRESSES), st.lists(steps, max_size=5))
messages = st.tuples(
    st.integers(1, 4),
    st.sampled_from(["", "", "EXERCISE"]),
    st.sampled_from([{}, {"watch": ()}, {"watch": ["ITALY"], "ended": ["GREECE"]}]),
)
actions = st.lists(
    st.tuples(
        st.integers(0, 90),
        messages | st.sampled_from(["crash", "retry", "cancel", "correct", "retracts"]),
    ),
    min_size=1,
    max_size=6,
)


async def play(folder, lines, script, plan):
    async with rig(folder, CONTACTS, lines) as r:
        r.script = {address: [*each, ACCEPT] for address, each in script.items()}
        ids, retried = [], set()
        for pause, action in plan:
            await asyncio.sleep(pause)
            if action == "crash":
                await r.crash()
                r.start()
            elif isinstance(action, tuple):
                number, kind, areas = action
                ids.append(await r.send(bulletin(number, kind=kind, **areas)))
            elif ids and action == "retry":
                with suppress(InputError):  # it has been withdrawn
                    await r.queue.transact(lambda txn: txn.retry(ids[0], "ana"))
                retried.add(ids[0])
            elif ids and action == "cancel":
                await r.queue.transact(lambda txn: txn.cancel(ids[-1], "ana"))
            elif ids:
                original = await r.entry(ids[-1])
                text = original.raw.decode() + "REVISED\n"
                ids.append(await r.send(text, **{action: original.id}))
        await r.settle()
        return r.calls, {id: await r.deliveries(id) for id in ids}, retried


@settings(max_examples=120)
@given(st.integers(1, 4), scripts, actions)
def test_nothing_is_lost_reordered_overdialled_or_repeated_unmarked(lines, script, plan):
    with tempfile.TemporaryDirectory() as folder:
        calls, record, retried = run_virtual(play(Path(folder), lines, script, plan))

    arrived = [call for call in calls if call.verdict in (ACCEPT, UNKNOWN, None)]
    copies = Counter((call.message.id, call.address) for call in arrived)
    confirmed = {(call.message.id, call.address) for call in calls if call.verdict is ACCEPT}
    placed = Counter((c.message.id, c.address) for c in calls if c.verdict not in (DOWN, None))
    for id, deliveries in record.items():
        for address, delivery in deliveries.items():
            assert delivery.state not in OPEN
            assert (delivery.state is State.DELIVERED) <= ((id, address) in confirmed)
            assert copies[id, address] <= 1 or delivery.possible_duplicate
            assert delivery.channel != "fax" or id in retried or placed[id, address] <= 3
    for address in ADDRESSES:
        for mode in Mode:
            # A correction goes out even after a later message, and is marked as one.
            got = [
                c.message.bulletin for c in arrived if c.address == address and not c.message.label
            ]
            numbers = [each.number for each in got if each.mode is mode]
            assert numbers == sorted(numbers)
    for call in arrived:
        if mistake := call.message.alerts.retracts:
            after = [c for c in arrived if c.address == call.address and c.started > call.started]
            assert mistake not in [c.message.id for c in after]
    for id, deliveries in record.items():
        retracts = next((c.message.alerts.retracts for c in calls if c.message.id == id), None)
        assert {address for mistake, address in copies if mistake == retracts} <= deliveries.keys()
    for key in ("address", "route"):
        dialled = sorted((getattr(c, key), c.started, c.ended) for c in calls if c.channel == "fax")
        assert all(a[0] != b[0] or a[2] <= b[1] for a, b in pairwise(dialled))


@st.composite
def queues(draw):
    open_messages = []
    for serial in range(draw(st.integers(1, 3))):
        mode, level = draw(st.sampled_from(Mode)), draw(st.sampled_from(Level))
        entry = Entry(f"b{serial}", serial, EPOCH, EPOCH, b"", "", mode, level)
        deliveries = []
        for place in range(1, draw(st.integers(2, 6))):
            first = Delivery(
                "",
                entry.id,
                0,
                "fax",
                "",
                EPOCH,
                EPOCH.replace(year=2031),
                country_rank=place,
                level=draw(st.sampled_from([None, *Level])),
                arrival=EPOCH.replace(minute=draw(st.integers(0, 3))),
            )
            for round in (1, 2):
                state = draw(st.sampled_from([State.QUEUED] * 3 + [State.DELIVERED, State.SENDING]))
                number = f"{round}{place}"
                id = f"{entry.id}.{number}"
                deliveries.append(
                    replace(first, id=id, address=number, number_rank=round, state=state)
                )
        open_messages.append(OpenMessage(entry, deliveries))
    return open_messages


@given(queues(), st.integers(1, 8))
def test_no_line_idles_and_no_more_urgent_call_is_passed_over(open_messages, lines):
    offers = [Offer("fax", f"line {n}", 1) for n in range(lines)]
    started = [call for call, _ in choose(open_messages, offers, EPOCH).starts]

    engaged = [call.address for message in open_messages for call in message.sending.values()]
    numbers = [call.address for call in started]
    assert len(set(numbers)) == len(numbers)
    assert not set(numbers) & set(engaged)
    left = [c for b in open_messages for c in b.waiting() if c.address not in numbers + engaged]
    assert len(started) == lines or not left

    by_id = {message.entry.id: message for message in open_messages}

    def untouched(call):
        """Nothing has gone, or is going, to its country."""
        fellows = [
            c
            for c in by_id[call.bulletin].deliveries.values()
            if c.country_rank == call.country_rank
        ]
        return all(each.state is State.QUEUED and each not in started for each in fellows)

    def urgency(call):
        return {Level.WATCH: 0, Level.ADVISORY: 1}.get(call.level, 2), call.arrival

    for call in started:
        for passed in left:
            assert by_id[call.bulletin].entry.is_alert >= by_id[passed.bulletin].entry.is_alert
            if passed.bulletin == call.bulletin and untouched(passed):
                assert (urgency(call), call.country_rank) < (urgency(passed), passed.country_rank)

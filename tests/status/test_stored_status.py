"""The stored status of each recipient equals what its deliveries say, whatever has happened."""

import asyncio
import itertools
from collections import defaultdict
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from sqlalchemy import delete

from relayd.clock import iso
from relayd.dispatch.queue import Queue
from relayd.dispatch.send.dispatcher import Dispatcher
from relayd.errors import InputError
from relayd.journal import schema
from relayd.journal.journal import Journal
from relayd.journal.replica import merge
from relayd.journal.rows import to_delivery
from relayd.receipts import acks
from relayd.status import views
from tests.harness import (
    ACCEPT,
    BUSY,
    REFUSE,
    UNKNOWN,
    Rig,
    bulletin,
    email,
    fax,
    rig,
    run_virtual,
)
from tests.lab.postgresql import postgresql

WEST = frozenset({"west"})
ROSTER = [
    email("Greece", "greece"),
    fax("Greece", 11),
    fax("Greece", 12, alternate=True),
    email("Italy", "desk", groups=WEST),
    fax("Italy", 13, groups=WEST),
    email("Malta", "desk", groups=WEST),  # its only address is Italy's too
    email("Spain", "spain"),  # never named in a message
]
ADDRESSES = list(dict.fromkeys(each.address for each in ROSTER))
THREATENED = ("GREECE", "ITALY", "MALTA")
GRAVITY = {"watch": 2, "advisory": 1}


def gravity(level, state):
    return GRAVITY.get(level, 0) if state == "in_effect" else 0


def recomputed(tx, event):
    """Each recipient's reach and first acknowledgement, from the deliveries and nothing stored."""
    withdrawn = {each["id"] for each in event["messages"] if each["withdrawn"]}
    places = {each["country"].title(): each for each in event["places"]}
    entries = sorted(tx.entries(event_id=event["id"]), key=lambda each: each.serial)
    had = defaultdict(lambda: defaultdict(list))  # by recipient and entry: deliveries, as told
    for entry in entries:
        for each in tx.deliveries(entry.id):
            for told in (each, *each.shared) if each.channel != "gts" else ():
                had[told.recipient][entry.id].append((each, told))

    found = {}
    for name, theirs in had.items():
        place, counting = places.get(name, {"level": None, "state": None}), []
        present = gravity(place["level"], place["state"])
        for entry in reversed([each for each in entries if each.id in theirs]):
            told = theirs[entry.id][0][1]
            if place["level"] in GRAVITY:
                # A retraction that leaves a place without any level has told it that.
                if told.carried or not (told.level or entry.retracts):
                    continue
                then = gravity(told.level, told.status)
                if then < present or (then and not present):
                    break
            if (entry.resends or entry.id) not in withdrawn:
                counting.insert(0, [delivery for delivery, _ in theirs[entry.id]])
        found[name] = (place["level"], place["state"], *progress(name, counting))
    return found


def progress(name, counting):
    """The table of "Reached" in docs/events.md. `counting` has the deliveries of each entry."""
    for copies in counting:
        standing = [a for d in copies for a in d.acks if not a.undone and a.recipient in ("", name)]
        if standing:
            first = min(standing, key=lambda ack: ack.at)
            return "acknowledged", {"at": iso(first.at), "by": first.by, "how": first.how}
    copies = [each for each in itertools.chain(*counting) if each.state != "superseded"]
    delivered = {each.channel for each in copies if each.state == "delivered"}
    if not delivered:
        return "unreached", None
    has_fax = any(each.channel == "fax" for each in copies)
    return "unconfirmed" if has_fax and "fax" not in delivered else "reached", None


def shown(event):
    return {
        each["name"]: (each["level"], each["alert_state"], each["reach"], each["acknowledged"])
        for each in event["recipients"]
    }


class RollBack(Exception):
    pass


async def check(host):
    """Compare the two for each event, and return the statuses."""
    found = {}

    def compare(tx):
        ids = {each.event_id for each in tx.entries()}
        events = {id: views.event(tx, id, host.queue.setup) for id in ids}
        for id, event in events.items():
            found[id] = shown(event)
            assert found[id] == recomputed(tx, event)
        # What is not stored is worked out from the deliveries, which would pass the test above.
        tx.sql.execute(delete(schema.deliveries))
        assert {id: views.event(tx, id, host.queue.setup) for id in ids} == events
        raise RollBack

    with suppress(RollBack):
        await host.journal.write(compare)
    return found


class Officer:
    """Each method is a step of a night. `ago` counts the host's entries from the newest."""

    def __init__(self, host, numbers):
        self.host, self.numbers = host, numbers

    async def entry(self, ago):
        entries = await self.host.journal.read(lambda tx: tx.entries())
        if not entries:
            raise InputError("nothing has been sent")
        return entries[ago % len(entries)]

    async def delivery(self, ago, address):
        if not (found := (await self.host.deliveries((await self.entry(ago)).id)).get(address)):
            raise InputError("it did not go there")
        return found.id

    async def send(self, levels, groups=(), origin="1420"):
        return await self.host.send(text(next(self.numbers), levels, origin), groups=groups)

    async def resend(self, ago, groups):
        await self.host.send((await self.entry(ago)).raw.decode(), groups=groups, again=True)

    async def correct(self, ago, levels):
        entry = await self.entry(ago)
        await self.host.send(text(entry.number, levels, None), correct=entry.id)

    async def retract(self, ago, levels):
        entry = await self.entry(ago)
        await self.host.send(text(next(self.numbers), levels, None), retracts=entry.id)

    async def retry(self, ago):
        id = (await self.entry(ago)).id
        await self.host.queue.transact(lambda txn: txn.retry(id, "ana"))

    async def cancel(self, ago):
        id = (await self.entry(ago)).id
        await self.host.queue.transact(lambda txn: txn.cancel(id, "ana"))

    async def bounce(self, ago, address):
        id = await self.delivery(ago, address)
        await self.host.queue.transact(lambda txn: txn.bounce(id, "no such mailbox"))

    async def click(self, ago, address):
        id = await self.delivery(ago, address)
        await self.host.queue.transact(lambda txn: txn.acknowledge(id, txn.now, address, "link"))

    async def ack(self, ago, who):
        id = (await self.entry(ago)).id
        await self.host.queue.transact(lambda txn: acks.acknowledge(txn, id, who, "ana"))

    async def undo(self, ago, who):
        id = (await self.entry(ago)).id
        party = await self.host.journal.read(lambda tx: acks.find_party(tx, id, who))
        await self.host.queue.transact(lambda txn: acks.undo(txn, party, "bo"))

    async def answer(self, address, verdict):
        self.host.script[address] = [verdict]

    async def wait(self, seconds):
        await asyncio.sleep(seconds)

    async def crash(self):
        await self.host.crash()
        self.host.start()

    async def take(self, name, *arguments):
        with suppress(InputError):  # a refusal has to leave the status right as well
            await getattr(self, name)(*arguments)


def text(number, levels, origin):
    def at(level):
        return [name for name, its in levels.items() if its == level]

    words = bulletin(
        number, watch=at("watch"), advisory=at("advisory"), ended=at("ended"), origin=origin
    )
    return words.replace("NORWAY", " ... ".join(["NORWAY", *at("information")]))


def step(name, *arguments):
    return st.tuples(st.just(name), *arguments)


ago, addresses = st.sampled_from([0, 0, 1, 2, 3]), st.sampled_from(ADDRESSES)
parties = st.sampled_from(["Greece", "Italy", "Malta", "Spain", "desk@agency.example"])
groups = st.sampled_from([(), (), ("west",), ("Greece",), ("Malta",)])
levels = st.dictionaries(
    st.sampled_from(THREATENED), st.sampled_from(["watch", "advisory", "information", "ended"])
)
steps = st.one_of(
    step("send", levels, groups, st.sampled_from(["1420", "1420", "1420", "1300"])),
    step("send", levels),
    step("resend", ago, groups),
    step("correct", ago, levels),
    step("retract", ago, levels),
    step("retry", ago),
    step("cancel", ago),
    step("bounce", ago, addresses),
    step("click", ago, addresses),
    step("ack", ago, parties),
    step("undo", ago, parties),
    step("answer", addresses, st.sampled_from([ACCEPT, BUSY, REFUSE, UNKNOWN])),
    step("wait", st.sampled_from([45, 200])),  # a fax takes 40 s
    step("crash"),
)
WATCH = dict.fromkeys(THREATENED, "watch")


@settings(max_examples=15)
@given(st.lists(steps, min_size=8, max_size=20))
@example(
    [
        ("wait", 200),
        ("ack", 0, "Malta"),
        ("send", {"MALTA": "advisory"}),
        ("send", WATCH, ("Greece",)),
        ("resend", 0, ("west",)),
        ("bounce", 0, "desk@agency.example"),
        ("retract", 2, {}),
        ("undo", 4, "Malta"),
    ]
)
def test_the_stored_status_equals_a_recomputation_after_every_step(night):
    async def run(folder):
        async with rig(folder, ROSTER, lines=2) as host:
            officer = Officer(host, itertools.count(1))
            for each in [("send", WATCH), *night]:
                await officer.take(*each)
                await asyncio.sleep(1)
                assert await check(host)

    with TemporaryDirectory() as folder:
        run_virtual(run(Path(folder)))


async def hand_over(giver, taker):
    """As a push and a pull through the database."""

    def push(tx):
        merge.mark_pushed(tx, rows := merge.unpushed(tx, None), 1)
        return {table: [{**row, "revision": 1} for row in rows[table]] for table in rows}

    def pull(txn):
        stored = merge.take_in(txn.journal, rows, taker.journal.node, ours_is_newer=False)
        txn.refresh([to_delivery(row) for row in stored.get(schema.deliveries, ())])
        txn.join_events({row["id"]: row["serial"] for row in stored.get(schema.bulletins, ())})

    rows = await giver.journal.write(push)
    await taker.queue.transact(pull)


async def meet(north, south):
    await hand_over(north, south)
    await hand_over(south, north)


async def two_hosts(folder, night, begun_together=True):
    """Return the statuses that both hosts end with. A step is taken by host 0 or host 1."""
    async with AsyncExitStack() as stack:
        hosts, numbers = [], itertools.count(1)
        for name in ("north", "south"):
            (folder / name).mkdir()
            hosts.append(await stack.enter_async_context(rig(folder / name, ROSTER, lines=2)))
        await Officer(hosts[0], numbers).send(WATCH)
        await asyncio.sleep(1)
        if begun_together:
            await meet(*hosts)
        for which, each in night:
            if each == "meet":
                await meet(hosts[which], hosts[1 - which])
                for host in hosts:
                    await check(host)
            else:
                await Officer(hosts[which], numbers).take(*each)
            await asyncio.sleep(1)
        # They can be compared only at rest. A merge may itself change deliveries, hence twice.
        for _ in range(2):
            await meet(*hosts)
            for host in hosts:
                await check(host)
                host.script.clear()
            await asyncio.gather(*(host.settle() for host in hosts))
        await meet(*hosts)
        north, south = [await check(host) for host in hosts]
        assert north == south
        return north


@settings(max_examples=8)
@given(
    st.lists(
        st.tuples(st.sampled_from([0, 1]), st.one_of(steps, st.just("meet"))),
        min_size=8,
        max_size=16,
    ),
    st.booleans(),
)
def test_it_does_so_too_after_two_hosts_that_were_cut_off_have_merged(night, begun_together):
    with TemporaryDirectory() as folder:
        assert run_virtual(two_hosts(Path(folder), night, begun_together))


def test_an_undo_on_one_host_and_an_acknowledgement_on_the_other_both_hold(tmp_path):
    night = [
        (0, ("wait", 200)),
        (0, ("ack", 0, "Greece")),
        (0, ("ack", 0, "Italy")),
        (0, "meet"),
        (0, ("undo", 0, "Greece")),
        (0, ("undo", 0, "Italy")),
        (1, ("click", 0, "greece@agency.example")),
        (1, ("ack", 0, "Malta")),  # on the delivery that it shares with Italy
    ]
    (statuses,) = run_virtual(two_hosts(tmp_path, night)).values()
    assert answers(statuses) == {"Greece": "link", "Malta": "operator"}


def answers(statuses):
    return {name: ack["how"] for name, (*_, ack) in statuses.items() if ack}


class SharingHost(Rig):
    """On the real clock, which the database keeps too."""

    def __init__(self, folder, database):
        super().__init__(folder, ROSTER, 2, {"host_name": folder.name})
        folder.mkdir()
        self.script = {address: [(ACCEPT, 0)] for address in ADDRESSES}
        self.journal = Journal(folder, database, folder.name)
        self.queue = Queue(self.journal)
        self.dispatcher = Dispatcher(self.queue)
        self.dispatcher.install(self.setup())
        self.task = asyncio.create_task(self.dispatcher.run())


async def in_step(*hosts):
    """Until each host has all that the others know, and no work is left."""

    def is_at_rest(txn):
        return not txn.journal.open_ids() and not merge.unpushed(txn.journal, 1)

    async with asyncio.timeout(120):
        while not all(
            [
                await host.queue.transact(is_at_rest) and host.journal.replica.attached
                for host in hosts * 2
            ]
        ):
            await asyncio.sleep(0.05)


@pytest.mark.peer
async def test_hosts_that_lost_their_database_end_with_one_stored_status(tmp_path):
    async with AsyncExitStack() as stack:
        server = stack.enter_context(postgresql())
        database, hosts, numbers = server.database(), [], itertools.count(1)
        for name in ("north", "south"):
            hosts.append(SharingHost(tmp_path / name, database))
            stack.push_async_callback(hosts[-1].crash)
        north, south = (Officer(host, numbers) for host in hosts)
        await in_step(*hosts)
        await north.send(WATCH)
        await in_step(*hosts)
        await north.ack(0, "Greece")
        await north.ack(0, "Italy")
        await in_step(*hosts)

        await asyncio.to_thread(server.stop)
        await north.undo(0, "Greece")
        await north.undo(0, "Italy")
        await south.click(0, "greece@agency.example")
        await south.ack(0, "Malta")
        await south.bounce(0, "spain@agency.example")
        # North's next message is the later one, so south's takes a place before it in north's rows.
        await south.send({"ITALY": "advisory"}, ("Greece",))
        await north.send({"GREECE": "watch"}, ("west",))
        assert await check(hosts[0]) != await check(hosts[1])

        await asyncio.to_thread(server.start)
        await in_step(*hosts)
        (statuses,) = (await check(hosts[0])).values()
        assert [statuses] == list((await check(hosts[1])).values())
        assert answers(statuses) == {"Greece": "link", "Malta": "operator"}
        assert statuses["Spain"][2] == "unreached"
        assert statuses["Italy"][:3] == ("advisory", "in_effect", "reached")

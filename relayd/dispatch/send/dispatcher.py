"""The dispatcher: the loop that takes turns on the queue, and starts the attempts of each."""

import asyncio
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from relayd.channels.base import Outcome, Verdict
from relayd.channels.registry import spec_of
from relayd.dispatch.hosts import (
    describe,
    digests,
    has_route_up,
    hosts_for,
    peers_of,
    with_other_hosts,
)
from relayd.dispatch.queue import Queue
from relayd.dispatch.send.attempts import Result
from relayd.dispatch.send.order import MAX_STARTS
from relayd.dispatch.send.routes import Routes
from relayd.dispatch.send.sender import Sender
from relayd.dispatch.send.turn import Claims, TurnInput, record_ends, take_turn
from relayd.dispatch.setup import Setup
from relayd.dispatch.transaction import QueueTransaction
from relayd.journal.records import Host
from relayd.roster.on_disk import IN_USE

IDLE_SECONDS = 2.0  # between turns with nothing to do; each renews the lease and the watchdog
# A burst of messages would share the interpreter with the one frame and the first calls, and double
# the time that they take. So channels with a `head_start` get this long to themselves.
HEAD_START_SECONDS = 0.02
RECORD_DELAY_SECONDS = 0.2  # after a turn that could not start all that waits
STALE_SECONDS = 8  # nearly a lease


class Dispatcher:
    """Sends what is in the queue. It is also the `Services` of the routes."""

    def __init__(self, queue: Queue) -> None:
        self.queue = queue
        self.routes = Routes(self._route_changed)
        self.last_turn = queue.uptime()
        self.paused = False  # it starts no attempt, for good
        self.held = False  # the same, until the command that started it has had its say
        self._sender = Sender(self._attempt_ended, queue.now, lambda: queue.setup)
        self._results: list[Result] = []
        self._doubts: list[tuple[Sequence[str], str]] = []
        self._memory: dict[str, Any] = {}  # what the routes have remembered or recalled
        self._unsaved: dict[str, Any] = {}
        self._health_changed = self._roster_changed = False
        self._seen: set[str] = set()  # the entries that were open at the start of the last turn
        self._expiry_due = self._record_after = 0.0
        self._others: object = None  # what the setup in use has taken from the other hosts
        self._numbers: set[asyncio.Task[int]] = set()  # that routes are waiting for
        queue.journal.fence.listeners.append(self._abandon)

    def install(self, setup: Setup) -> None:
        """Swap config and roster. Attempts under way keep the old ones."""
        self.queue.setup = self._installed = setup
        self._roster_changed = True
        self.routes.install(setup.channels)
        if replica := self.queue.journal.replica:
            replica.link.wake = partial(asyncio.get_running_loop().call_soon_threadsafe, self.wake)
            channels = describe(setup, self.queue.now())
            replica.about = {**replica.about, "digests": digests(setup), "channels": channels}
            self._others = None
            self._follow_other_hosts()
        self._route_changed()

    def other_hosts(self) -> list[Host]:
        """List the other hosts. Without the database, none of them counts as alive."""
        if (replica := self.queue.journal.replica) is None:
            return []
        return (
            replica.hosts if replica.attached else [replace(h, alive=False) for h in replica.hosts]
        )

    def obstacle(self, channel: str, address: str) -> str | None:
        """Why no host can send to this address now."""
        reason = self.routes.obstacle(channel, address)
        others = hosts_for(channel, address, self.other_hosts()) if reason else []
        if any(has_route_up(host, channel, address) for host in others):
            return None
        faults = [
            f"its route on host {host.name} is down"
            if host.alive
            else f"there is no contact with host {host.name}"
            for host in others
        ]
        return "; ".join([f"on this host {reason}", *faults]) if others else reason

    def _follow_other_hosts(self) -> None:
        if replica := self.queue.journal.replica:
            hosts, roster = self.other_hosts(), replica.about["digests"]["roster"]
            others = [(h.alive, h.about.get("channels"), h.about.get("digests")) for h in hosts]
            if (others, cut_off := not replica.attached) != self._others:
                self._others = others, cut_off
                self.queue.setup = with_other_hosts(self._installed, roster, hosts, cut_off)

    def wake(self) -> None:
        self.queue.turn_wanted.set()

    async def next_number(self, counter: str) -> int:
        task = asyncio.create_task(self.queue.journal.write(lambda tx: tx.next_number(counter)))
        self._numbers.add(task)
        task.add_done_callback(self._numbers.discard)
        return await task

    async def recall(self, key: str) -> Any:
        if key not in self._memory:
            stored = await self.queue.journal.read(lambda tx: tx.own(f"memory:{key}"))
            self._memory.setdefault(key, stored)
        return self._memory[key]

    def remember(self, key: str, value: Any) -> None:
        # Through JSON now, so that a value that cannot be stored fails its route, not the turn.
        self._memory[key] = self._unsaved[key] = json.loads(json.dumps(value))
        self.wake()

    def doubt(self, deliveries: Sequence[str], reason: str) -> None:
        self._doubts.append((tuple(map(str, deliveries)), str(reason)))
        self.wake()

    def stop(self) -> None:
        """Start no more calls. `run` returns when the attempts under way are on the record."""
        self.queue.stopping = True
        self.wake()

    @property
    def is_busy(self) -> bool:
        """Whether an attempt is under way, or its end is not yet on the record."""
        return bool(self._sender.running or self._results or self._doubts)

    async def run(self) -> None:
        queue = self.queue
        queue.journal.fence.guard_new_tasks()
        try:
            while not queue.stopping or self.is_busy:
                queue.turn_wanted.clear()
                self.routes.open_and_close()
                while self._numbers:  # a turn between them would hold up a send that has begun
                    await asyncio.wait(self._numbers)
                pause = await self._turn()
                self._follow_other_hosts()
                self.last_turn = queue.uptime()
                if queue.stopping and not self._sender.running:
                    continue
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(max(pause, 0.001), IDLE_SECONDS)):
                        await queue.turn_wanted.wait()
        finally:
            await asyncio.gather(*self._sender.abandon(), return_exceptions=True)
            await self.routes.close()

    def _abandon(self) -> None:
        """Give up the attempts and the routes, since another engine has taken over."""
        self._sender.abandon()
        self.routes.install({})
        self._memory = dict(self._unsaved)
        self._seen = set()

    async def _turn(self) -> float:
        """Take one turn, and start its attempts. Returns the seconds until more is due."""
        queue, fence = self.queue, self.queue.journal.fence
        await fence.wait_until_open()
        routes, epoch = dict(self.routes.states), fence.epoch
        if not queue.open_alerts <= self._seen:
            self.routes.expect_alert()
        turn = self._turn_input()
        has_new, self._seen = not queue.open <= self._seen, queue.open
        if has_new:
            self.routes.probe_down()
        first = [offer for offer in turn.offers if spec_of(offer.channel).head_start]
        if head_start := has_new and bool(first):
            turn = replace(turn, offers=first, head_start=True)
        health = self.routes.health() if self._health_changed else None
        self._health_changed = False
        if health is not None and (replica := queue.journal.replica):
            replica.about = {**replica.about, "routes": health}

        unsaved, self._unsaved = self._unsaved, {}
        roster_changed, self._roster_changed = self._roster_changed, False

        def work(txn: QueueTransaction) -> Claims:
            for key, value in unsaved.items():
                txn.journal.set_own(f"memory:{key}", value)
            if health is not None:
                txn.journal.set_own("routes", health)
            if roster_changed:  # for `relayd preview`, which reads the files by itself
                txn.journal.set_own(IN_USE, queue.setup.roster_file.digest)
            if fence.epoch != epoch:  # its routes are gone, but what has ended is worth keeping
                record_ends(txn, turn)
                return Claims(0)
            return take_turn(txn, turn, peers_of(queue.journal))

        began = queue.uptime()
        claims = await queue.commit(work)
        lease_ended = queue.journal.replica and queue.uptime() - began > STALE_SECONDS
        if lease_ended or not fence.is_engine() or fence.epoch != epoch:
            self._give_back(claims)
        if fence.epoch != epoch:
            return 0
        for resume, claimed in ((True, claims.resumes), (False, claims.starts)):
            for entry, delivery in claimed:
                assert delivery.running is not None
                route = routes[delivery.channel, delivery.running.route]
                self._sender.start(
                    route, entry, delivery, resume, claims.batches.get(delivery.id, 1)
                )
        for attempt, outcome in claims.drops.items():
            self._sender.drop(attempt, outcome)
        self._sender.keep_only(queue.open)
        if head_start:
            await asyncio.sleep(HEAD_START_SECONDS if claims.starts else 0)
            self.wake()
        if len(claims.starts) >= MAX_STARTS:
            self._record_after = queue.uptime() + RECORD_DELAY_SECONDS
        if self._results:
            return min(claims.pause, self._record_after - queue.uptime())
        return claims.pause

    def _give_back(self, claims: Claims) -> None:
        """Start none of these: after a freeze, another engine may have sent them and newer ones."""
        for _, delivery in claims.starts:
            assert delivery.running is not None
            unsent, now = Outcome(Verdict.NO_ROOM, ""), self.queue.now()
            self._attempt_ended(Result(delivery.id, delivery.running.id, unsent, now, None))
        claims.starts.clear()

    def _turn_input(self) -> TurnInput:
        queue, routes = self.queue, self.routes.states
        uptime = queue.uptime()
        # Recording takes longer than sending, so the rest of a large roster does not wait for it.
        count = 0 if uptime < self._record_after and not queue.stopping else MAX_STARTS
        results, self._results = self._results[:count], self._results[count:]
        doubts: list[tuple[Sequence[str], str]] = []
        if not self._results:  # a doubt is about a result
            doubts, self._doubts = self._doubts, []
        if check_expiry := uptime >= self._expiry_due:
            self._expiry_due = uptime + 1
        offers = [] if self.paused or self.held else self.routes.offers(queue.setup)
        if queue.stopping:
            # While calls hold up the stop, the quick channels may as well go on.
            calling = any(each.running and spec_of(key[0]).calls for key, each in routes.items())
            offers = [offer for offer in offers if calling and not spec_of(offer.channel).calls]
        return TurnInput(
            host=queue.setup.config.host_name,
            run=queue.journal.run,
            results=results,
            doubts=doubts,
            offers=offers,
            routes=set(routes),
            droppable=self._sender.droppable(),
            now=queue.now,
            check_expiry=check_expiry,
        )

    def _attempt_ended(self, result: Result) -> None:
        self._results.append(result)
        self.wake()

    def _route_changed(self) -> None:
        self._health_changed = True
        self.wake()
        self.queue.announce()

"""The traffic of one GTS source: it drops and counts routine messages, and notices missing ones."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from copy import deepcopy
from typing import Any

import structlog

from relayd.formats.wmo import Frame
from relayd.journal import drops
from relayd.journal.drops import Drop
from relayd.journal.tables import Writer
from relayd.relay.intake import RelayIntake
from relayd.relay.trust import is_unrelated, sequence_number
from relayd.sources.gts import GtsSource

log = structlog.get_logger()

SAVE_SECONDS = 5
LOG_SECONDS = 60
COUNTERS_A_PEER = 4  # text and binary data may each have a link, with numbers of its own
MAX_PEERS = 64
MOST_REPEATED = 100  # after a break, a sender may go back by this many numbers
MAX_JUMPS = 3  # in a row. After that the field is no counter: some switches put a checksum there


class Traffic:
    def __init__(self, intake: RelayIntake, source: GtsSource, saved: dict[str, Any]) -> None:
        self._intake, self._source = intake, source
        self._saved = saved
        self._state: dict[str, Any] = {"unrelated": 0, "gaps": 0, "peers": {}, **deepcopy(saved)}
        self._logged: int = self._state["unrelated"]
        self._dropped: dict[Drop, tuple[str, int]] = {}  # since the last save: the last, how many
        self.first_number = asyncio.Event()  # saved at once, or a crash would leave no gap to see

    def admits(self, frame: Frame, sender: str) -> bool:
        if unrelated := is_unrelated(frame, self._source.headings):
            self._state["unrelated"] += 1
            self.drop(Drop.UNRELATED, sender)
        return not unrelated

    def drop(self, why: Drop, example: str) -> None:
        """Count a dropped input at the next save. A write for each would slow a busy link."""
        self._dropped[why] = example, self._dropped.get(why, ("", 0))[1] + 1

    def follow(self, frame: Frame, peer: str) -> None:
        """Note the sequence number of a message that has been dealt with."""
        if not (number := sequence_number(frame.raw)):
            return
        peers = self._state["peers"]
        if peer not in peers and len(peers) >= MAX_PEERS:
            del peers[next(iter(peers))]
        known = peers.setdefault(peer, {"last": [], "jumps": 0})
        last: list[str] = known["last"]  # of each counter, the latest first
        steps = [_step(each, number) for each in last]
        if 1 in steps:
            del last[steps.index(1)]
            known["jumps"] = 0
        elif last and int(number) > 1 and steps[0]:  # a sender restarts at zero, or at one
            known["jumps"] = min(known["jumps"] + 1, MAX_JUMPS + 1)
            repeats = steps[0] >= 10 ** len(number) - MOST_REPEATED
            if not repeats and known["jumps"] <= MAX_JUMPS:
                self._report_gap(peer, last[0], number, steps[0] - 1)
        elif last:
            del last[0]
        else:
            self.first_number.set()
        last[:] = [number, *last][:COUNTERS_A_PEER]

    def _report_gap(self, peer: str, before: str, after: str, count: int) -> None:
        name = self._source.name
        self._state["gaps"] += 1
        log.warning("relay_sequence_gap", source=name, peer=peer, after=before, before=after)
        self._intake.report_once(
            name,
            "gap",
            f"a gap in the sequence numbers from {peer}: {after} came after {before}, so {count} "
            "may be missing. Ask the GTS centre whether a tsunami bulletin was among them",
        )

    async def save(self) -> None:
        state, now = deepcopy(self._state), self._intake.queue.now()
        dropped, self._dropped = self._dropped, {}

        def write(tx: Writer) -> None:
            tx.set_own(_key(self._source), state)
            for why, (example, number) in dropped.items():
                drops.count(tx, self._source.name, why, example, now, number)

        if dropped or state != self._saved:
            await self._intake.queue.journal.write(write)
            self._saved = state

    def log_unrelated(self) -> None:
        total = self._state["unrelated"]
        if count := total - self._logged:
            log.info("relay_unrelated", source=self._source.name, count=count, total=total)
        self._logged = total


@asynccontextmanager
async def traffic_of(intake: RelayIntake, source: GtsSource) -> AsyncIterator[Traffic]:
    """Load a source's traffic and keep it saved, so that a gap shows what a crash lost."""
    traffic = Traffic(
        intake, source, await intake.queue.journal.read(lambda tx: tx.own(_key(source), {}))
    )

    async def keep_saved() -> None:
        while True:
            for _ in range(LOG_SECONDS // SAVE_SECONDS):
                with suppress(TimeoutError):
                    async with asyncio.timeout(SAVE_SECONDS):
                        await traffic.first_number.wait()
                traffic.first_number.clear()
                await traffic.save()
            traffic.log_unrelated()

    saving = asyncio.create_task(keep_saved())
    try:
        yield traffic
    finally:
        saving.cancel()
        traffic.log_unrelated()
        await traffic.save()


def _key(source: GtsSource) -> str:
    return f"relay:traffic:{source.name}"


def _step(before: str, after: str) -> int:
    """Return how far a counter has moved on. After 999 some senders give 000, and some 001."""
    cycle: int = 10 ** len(after)
    step = (int(after) - int(before)) % cycle
    return step - 1 if 0 < int(after) < int(before) else step

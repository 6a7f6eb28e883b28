"""A polled Atom or RSS feed of CAP alerts as a source.

An entry counts as seen only once the journal has its alert, so a restart misses nothing that the
feed still lists. The links that are still to be fetched are kept too, as a feed may let them go.
"""

import asyncio
import hashlib
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from relayd.bulletin.model import MAX_BYTES
from relayd.dispatch.accept.prepare import read
from relayd.errors import InputError
from relayd.formats.feeds import MAX_FEED_BYTES, FeedEntry, read_feed
from relayd.journal import drops
from relayd.journal.drops import Drop
from relayd.journal.tables import Writer
from relayd.relay.held import not_fetched
from relayd.relay.intake import Incoming, RelayIntake
from relayd.sources.web import RelayFeed
from relayd.sources.web.download import Downloader, DownloadError, UnannouncedError, downloader

ORDER_SECONDS = 1  # for which an alert waits for the download of an older one
FAILURES = 2  # in a row, before a feed or a link is reported


async def run(intake: RelayIntake, feed: RelayFeed) -> None:
    saved = await intake.queue.journal.read(lambda tx: tx.own(_key(feed)))
    owed = await intake.queue.journal.read(lambda tx: tx.own(f"{_key(feed)}:owed", []))
    async with downloader(feed) as web:
        poller = Poller(intake, feed, web, saved, owed)
        try:
            while True:
                await poller.poll()
                await asyncio.sleep(feed.interval)
        finally:
            await poller.stop()


async def probe(feed: RelayFeed, state_dir: Path) -> str:
    """Read the feed's list, and none of its alerts."""
    async with downloader(feed) as web:
        listing = (await web.get(feed.address, MAX_FEED_BYTES)).body or b""
    return f"entries: {len(read_feed(listing))}"


def _key(feed: RelayFeed) -> str:
    return f"relay:feed:{feed.name}"


class Poller:
    def __init__(
        self,
        intake: RelayIntake,
        feed: RelayFeed,
        web: Downloader,
        saved: list[str] | None,
        owed: list[Any],
    ) -> None:
        self._intake, self._feed, self._web, self._saved = intake, feed, web, saved
        self._seen: set[str] = set(saved or ())
        # What was already too old when relayd first looked is history, and needs no person.
        self._oldest = intake.queue.now() - timedelta(seconds=intake.settings.max_age)
        self._backlog: set[str] | None = None if saved is None else set()
        self._saved_owed = owed
        self._entries = {each.key: each for each in map(_restored, owed)}
        self._base = feed.address
        self._conditions: Mapping[str, str] = {}
        self._failures = 0
        self._history: list[str] = []  # titles; there may be thousands, so one write counts them
        self._counter = count()
        self._order: dict[str, int] = {}  # in which the entries that are owed were first listed
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._fetched: set[str] = set()  # of those, the ones that have their alert
        self._faults: dict[str, tuple[datetime, int, str]] = {}  # first seen, tries, and why

    async def poll(self) -> None:
        """Read the feed, and start a task for each new entry: a dead link delays no other."""
        for key in [key for key, task in self._tasks.items() if task.done()]:
            self._fetched.discard(key)
            self._tasks.pop(key).result()
        await self._read_index()
        before = None
        for key, entry in self._entries.items():
            if key not in self._seen and key not in self._tasks:
                self._order.setdefault(key, next(self._counter))
                self._tasks[key] = asyncio.create_task(self._take(entry, before))
                if key not in self._faults:  # nothing waits for a link that has failed before
                    before = self._tasks[key]
        await self._save()
        lasting = [words for _, tries, words in self._faults.values() if tries >= FAILURES]
        words = f"an alert of the feed cannot be fetched ({lasting[0]})" if lasting else None
        self._intake.report(self._feed.name, "fetch", words)

    async def stop(self) -> None:
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)

    async def _read_index(self) -> None:
        try:
            got = await self._web.get(
                self._feed.address, MAX_FEED_BYTES, conditions=self._conditions
            )
            if got.body is not None:
                listed = await asyncio.to_thread(_by_key, got.body)
                # One that has left the feed before it could be fetched is still owed.
                owed = self._entries.keys() - self._seen
                self._entries = {k: e for k, e in self._entries.items() if k in owed} | listed
                self._base, self._conditions = got.url, got.conditions
                self._backlog = set(listed) if self._backlog is None else self._backlog
                self._seen &= self._entries.keys()
        except InputError as error:
            self._failures += 1
            if self._failures >= FAILURES:
                self._intake.report(self._feed.name, "feed", f"nothing can come in: {error}")
        else:
            self._failures = 0
            self._intake.report(self._feed.name, "feed", None)

    async def _save(self) -> None:
        state, history, now = sorted(self._seen), self._history[:], self._intake.queue.now()
        owed = [_stored(e) for key, e in self._entries.items() if e.url and key not in self._seen]

        def save(tx: Writer) -> None:
            tx.set_own(_key(self._feed), state)
            tx.set_own(f"{_key(self._feed)}:owed", owed)
            if history:
                drops.count(tx, self._feed.name, Drop.HISTORY, history[-1], now, len(history))

        changed = history or (state, owed) != (self._saved, self._saved_owed)
        if self._backlog is not None and changed:
            await self._intake.queue.journal.write(save)
            self._saved, self._saved_owed = state, owed
            del self._history[: len(history)]

    async def _take(self, entry: FeedEntry, before: asyncio.Task[None] | None) -> None:
        now = self._intake.queue.now()
        backlog = entry.key in (self._backlog or ())
        # A date without its zone may be off by a day.
        if backlog and entry.updated and entry.updated < self._oldest - timedelta(days=1):
            self._history.append(entry.title)
        else:
            first, tries, _ = self._faults.get(entry.key, (now, 0, ""))
            incoming = Incoming(
                entry.key, self._feed.name, "feed", self._feed.host, first, b"", subject=entry.title
            )
            try:
                raw = entry.alert or await self._download(entry)
            except DownloadError as error:
                if isinstance(error, UnannouncedError):
                    incoming = replace(incoming, distrust=str(error))
                elif (now - first).total_seconds() < self._intake.settings.max_age:
                    self._faults[entry.key] = first, tries + 1, str(error)
                    return
                raw = not_fetched(entry.title, entry.url)
                doubt = f"its alert could not be fetched ({error})"
                await self._intake.take(replace(incoming, raw=raw, doubt=doubt))
            else:
                await self._wait_for_older(entry, before)
                if backlog and await asyncio.to_thread(self._is_history, raw, now):
                    self._history.append(entry.title)
                else:
                    incoming = replace(incoming, key=hashlib.sha256(raw).hexdigest(), raw=raw)
                    await self._intake.take_file(self._feed, incoming)
        self._faults.pop(entry.key, None)
        del self._order[entry.key]
        self._seen.add(entry.key)

    async def _wait_for_older(self, entry: FeedEntry, before: asyncio.Task[None] | None) -> None:
        """Wait for older entries, but not for a slow download. A Cancel that overtakes is held."""
        self._fetched.add(entry.key)
        if before:
            await asyncio.wait([before], timeout=ORDER_SECONDS)
        older = takewhile(lambda key: key != entry.key, self._tasks)
        if under_way := [self._tasks[key] for key in older if key in self._fetched]:
            await asyncio.wait(under_way)

    async def _download(self, entry: FeedEntry) -> bytes:
        if not entry.url:
            raise UnannouncedError("the entry has no link to an alert")
        got = await self._web.get(entry.url, MAX_BYTES, self._base, order=self._order[entry.key])
        return got.body or b""

    def _is_history(self, raw: bytes, now: datetime) -> bool:
        try:
            issued = read(raw, now).issued_at
        except InputError:
            return False
        return issued is not None and issued < self._oldest


def _stored(entry: FeedEntry) -> list[Any]:
    return [entry.title, entry.url, entry.updated and entry.updated.isoformat(), entry.id]


def _restored(stored: list[Any]) -> FeedEntry:
    title, url, updated, id = stored
    return FeedEntry(title, url, updated=updated and datetime.fromisoformat(updated), id=id)


def _by_key(feed: bytes) -> dict[str, FeedEntry]:
    return {each.key: each for each in read_feed(feed)}

"""Keeps this host's replica in step: a write sees every earlier write of any host.

Each host keeps a whole copy in its own SQLite file. To write, it takes the lock on one row in
PostgreSQL, pulls what the others have changed, does the work on its copy, and pushes the result.
Without the database it does the work all the same, and its changes are merged when it is back.
"""

import secrets
from collections.abc import Callable
from dataclasses import asdict
from datetime import datetime, timedelta
from typing import Any, TypeVar

import structlog

from relayd import clock
from relayd.journal import schema, upkeep
from relayd.journal.fence import FencedError
from relayd.journal.records import Delivery, Host
from relayd.journal.replica import merge, statements
from relayd.journal.replica.postgresql import ERRORS, Connector, Session
from relayd.journal.rows import to_delivery
from relayd.journal.tables import Writer

T = TypeVar("T")
log = structlog.get_logger()

CATCH_UP_SECONDS = 0.1  # before each write, while behind
REVISIONS_PER_PULL = 10
ROWS_PER_PUSH = 500
NEW_FOR = timedelta(days=30)  # older entries are history, as when a whole journal is compared


class Replica:
    """Used on the journal's thread. Other threads only read its attributes, or set `about`."""

    def __init__(
        self, url: str, name: str, node: str, run: str, commit: Callable[..., Any]
    ) -> None:
        self.link = Connector(url, run)
        self.about: dict[str, Any] = {}  # what the other hosts are told of this one
        # The others. Those of the last run stand in until the database answers.
        self.hosts = [
            Host(**{**each, "alive": False, "seen": datetime.fromisoformat(each["seen"])})
            for each in commit(lambda tx: tx.own("hosts", []))
        ]
        self.news: dict[str, Delivery] = {}  # changed by others, and not yet taken by the queue
        self.new_entries: dict[str, int] = {}  # likewise; the serial of each
        self.attached = False
        self.since = clock.uptime()  # when `attached` last changed, or the clock was set
        self.started = clock.now()
        self._time_at = self.started, self.since
        self._name, self._node, self._run, self._commit = name, node, run, commit
        # Which database this copy follows, the last revision seen, and the last one pushed.
        self._place: dict[str, Any] = commit(lambda tx: tx.own("shared", {}))
        self.pruning: datetime | None = None
        self._note_pruning(commit(lambda tx: tx.mark(upkeep.MARK)))

    def take_turn(self, work: Callable[[Writer], T]) -> T:
        """Run `work` in step with the other hosts. Whatever else fails, run it without them."""
        done: list[T] = []
        failures: list[Exception] = []  # those of `work` itself, which are the caller's

        def once() -> None:
            try:
                done.append(self._commit(work))
            except Exception as error:
                if not isinstance(error, ERRORS):  # `work` may ask the database too
                    failures.append(error)
                raise

        if (database := self.link.session) is not None:
            began = clock.uptime()
            try:
                while not self.attached and clock.uptime() < began + CATCH_UP_SECONDS:
                    self._catch_up(database)
                if self.attached:
                    self._turn(database, once)
                else:
                    self.link.fault = "this host is still catching up with it"
                    self.link.wake()
            except FencedError:
                if not done:  # or else it is committed here, and the next engine pushes it
                    raise
            except Exception as error:
                if failures:
                    raise
                # A database that lets us in and then hangs would hold up one turn after another.
                self.link.drop(
                    error, 0 if self.attached else min(10 * (clock.uptime() - began), 60)
                )
                if self.attached:
                    self.attached, self.since = False, clock.uptime()
                    log.critical("database_lost", detail=self.link.fault)
        if not done:
            once()
        return done[0]

    def wait_until_attached(self, seconds: float) -> None:
        """Returns at once if the database does not answer."""
        stop = clock.uptime() + seconds
        while not self.attached and self.link.wait(stop - clock.uptime()) and clock.uptime() < stop:
            self.take_turn(lambda tx: None)

    def time(self) -> datetime:
        """By the database's clock, as it was last seen."""
        then, uptime = self._time_at
        return then + timedelta(seconds=clock.uptime() - uptime)

    def hand_back_lease(self) -> None:
        """End this host's lease, so that no one waits for it to run out."""
        if self.attached:
            self.about = {**self.about, "stopped": True}
            self.take_turn(lambda tx: None)

    def _catch_up(self, database: Session) -> None:
        """One small step, so that this host keeps sending and the others keep taking turns."""
        with database.turn():
            pulled = statements.begin(database.raw, None)
            head = pulled.head
            pushed = next((h.about["pushed"] for h in pulled.hosts if h.node == self._node), None)
            forgotten = self._place.get("revision", 0) > head["revision"] or (
                pushed is not None and self._place.get("pushed", 0) > pushed
            )
            if forgotten and self._place["journal"] == head["journal"]:
                # It was restored, or failed over, without its last commits. A new name makes
                # every host compare its whole copy.
                log.error(
                    "database_lost_commits", detail="they are restored from the hosts' copies"
                )
                head = {**head, "journal": secrets.token_hex(8)}
                statements.commit(database.raw, {}, head, self._lease(pulled.now, 0))
        if self._place.get("journal") != head["journal"]:
            ahead_until = head["revision"] if self._place else 0
            place = {"journal": head["journal"], "revision": 0, "ahead_until": ahead_until}
            self._move_to(place, merge.mark_all_unpushed)
        if (up_to := self._place["revision"] + REVISIONS_PER_PULL) < head["revision"]:
            with database.turn(30):
                rows = statements.fetch(database.raw, self._place["revision"], up_to)
            self._take_in(rows, up_to)
        elif self._turn(database, lambda: None, ROWS_PER_PUSH) < ROWS_PER_PUSH:
            self.attached, self.since = True, clock.uptime()
            log.info("database_attached", revision=self._place["revision"])

    def _turn(self, database: Session, work: Callable[[], None], limit: int | None = None) -> int:
        """Returns how many rows were pushed."""
        with database.turn():
            pulled = statements.begin(database.raw, self._place["revision"])
            self._note_time(pulled.now)
            if pulled.head["journal"] != self._place["journal"]:
                raise ConnectionError("the database has been restored; comparing the whole journal")
            revision = pulled.head["revision"]
            if revision > self._place["revision"]:
                self._take_in(pulled.rows, revision)
            self._note_hosts([host for host in pulled.hosts if host.node != self._node])
            work()
            self._prune(database)
            rows = self._commit(lambda tx: merge.unpushed(tx, limit))
            revision += bool(rows)
            head = pulled.head | {"revision": revision} if rows else None
            lease = self._lease(self.time(), revision if rows else self._place.get("pushed", 0))
            statements.commit(database.raw, rows, head, lease)
        if rows:
            place = {**self._place, "revision": revision, "pushed": revision}
            self._move_to(place, lambda tx: merge.mark_pushed(tx, rows, revision))
        return sum(map(len, rows.values()))

    def _move_to(self, place: dict[str, Any], work: Callable[[Writer], T]) -> T:
        def both(tx: Writer) -> T:
            tx.set_own("shared", place)
            return work(tx)

        result: T = self._commit(both)
        self._place = place
        return result

    def _take_in(self, rows: merge.Rows, revision: int) -> None:
        ahead = self._place["revision"] < self._place["ahead_until"]
        stored = self._move_to(
            {**self._place, "revision": revision},
            lambda tx: merge.take_in(tx, rows, self._node, ahead),
        )
        for row in stored[schema.bulletins]:
            if row["accepted_at"] > clock.now() - NEW_FOR:
                self.new_entries[row["id"]] = row["serial"]
        current = clock.now() - timedelta(days=1)
        for row in stored[schema.deliveries]:
            if row["expires"] > current or row["state"] in ("queued", "sending"):
                self.news[row["id"]] = to_delivery(row)
        for row in stored[schema.marks]:
            if row["id"] == upkeep.MARK:
                self._note_pruning(row["value"])

    def _note_time(self, now: datetime) -> None:
        if abs(now - self.time()) > statements.LEASE / 2:
            self.since = clock.uptime()  # the clock was set, so the others' leases mean nothing yet
        self._time_at = now, clock.uptime()

    def _note_hosts(self, hosts: list[Host]) -> None:
        def setups(hosts: list[Host]) -> list[object]:
            return [(host.node, host.about.get("channels")) for host in hosts]

        if setups(hosts) != setups(self.hosts):
            kept = [{**asdict(host), "seen": host.seen.isoformat()} for host in hosts]
            self._commit(lambda tx: tx.set_own("hosts", kept))
        self.hosts = hosts

    def _lease(self, now: datetime, pushed: int) -> Host:
        return Host(self._node, self._name, self._run, True, now, {**self.about, "pushed": pushed})

    def _note_pruning(self, before: str | None) -> None:
        self.pruning = datetime.fromisoformat(before) if before else None

    def _prune(self, database: Session) -> None:
        if before := self.pruning:
            here = self._commit(lambda tx: upkeep.prune_some(tx.sql, before))
            if not upkeep.prune_some(database.sql, before) and not here:
                self.pruning = None

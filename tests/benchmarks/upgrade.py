"""Upgrades of journals that the earlier releases wrote: killed at each step, and very large.

It needs PostgreSQL and the project's history. A trial that loses anything ends the run.
"""

import argparse
import itertools
import os
import random
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import closing, contextmanager, suppress
from datetime import timedelta
from pathlib import Path

import psycopg

from relayd import clock
from relayd.cli.client import Client
from relayd.errors import InputError
from relayd.journal import schema
from tests.benchmarks.common import Row, machine_load, print_table
from tests.benchmarks.earlier import code_of
from tests.benchmarks.running import addresses, email_roster, rest
from tests.faulty.smtp import Fault
from tests.harness import bulletin
from tests.journal.interrupted import prefix
from tests.lab.postgresql import postgresql
from tests.live import RELAYD, Daemon, Site, wait_for
from tests.peers import peers

RELEASES = {1: "a053ad4", 2: "8825f40"}
ADDRESSES = 62
SECONDS = 600
UNSENT, WARNING = b"NUMBER 002", b"NUMBER 003"
# The rows that an upgrade must leave as they are.
KEPT = {"bulletins": "id <> '{}'", "deliveries": "bulletin <> '{}'"}


class OldSite:
    """A site whose daemon of an earlier release was killed in mid-send. Each trial gets it anew."""

    def __init__(self, folder, far, version, server, history):
        self.far, self.version, self.server = far, version, server
        self.url = server and server.database()
        self.dialect = "postgresql" if server else "sqlite"
        top = f'database = "{self.url}"' if server else ""
        config = far.config(top=f"expire_after = 14400\n{top}")
        self.site = Site(folder / "site", config, email_roster(ADDRESSES))
        self.state, self._saved = self.site.folder / "state", folder / "saved"
        self.client = Client(self.state)
        with code_of(RELEASES[version]) as release:
            with self.site.daemon(env=release):
                self.client.post("bulletins", body={"text": bulletin(1)})
                rest(self.site, 2)
            for sql in self._journals():
                _fill(sql, history)
            far.smtp.faults.append(Fault("RCPT", "stall"))
            with self.site.daemon(env=release):
                body = {"text": bulletin(2, origin="0900")}
                self.unsent = self.client.post("bulletins", body=body)["id"]
                wait_for(lambda: far.gts.messages[1:])
                time.sleep(1)
            far.smtp.faults.clear()
        shutil.copytree(self.state, self._saved, ignore=shutil.ignore_patterns("*.sock"))
        self._copy_database("{0}_saved", "{0}")
        self._columns = [{t: _columns(sql, t) for t in KEPT} for sql in self._journals()]
        self._rows = self._digests()

    def restore(self):
        shutil.rmtree(self.state)
        shutil.copytree(self._saved, self.state)
        self._copy_database("{0}", "{0}_saved")
        self.far.smtp.received.clear()
        os.sync()

    def mails(self, mark):
        return Counter(m.recipient for m in list(self.far.smtp.received) if mark in m.content)

    def formats(self):
        query = "SELECT version_num FROM alembic_version"
        return [sql.execute(query).fetchone()[0] for sql in self._journals()]

    def is_upgraded(self):
        time.sleep(0.2)  # each look costs PostgreSQL a new process
        return set(self.formats()) == {schema.VERSION}

    def is_settled(self):
        with suppress(InputError):
            status = self.client.get("status")
            return not status["open"] and not status["problems"] and self.is_upgraded()

    def judge(self, *warnings):
        """With a daemon running: the journal is whole, and everything has been sent."""
        wait_for(self.is_settled, SECONDS)
        for id, mark in ((self.unsent, UNSENT), *((id, WARNING) for id in warnings)):
            mails = self.mails(mark)
            assert set(mails) == set(addresses(ADDRESSES)), mails
            for each in self.client.get("bulletins", id)["deliveries"]:
                assert each["state"] == "delivered", each
                assert mails[each["address"]] < 2 or each["possible_duplicate"], each
        assert not self.mails(b"NUMBER 001") and not list(self.state.glob("unsaved-*"))
        assert self._digests(*warnings) == self._rows
        for sql in self._journals():
            query = "SELECT count(*) FROM deliveries WHERE state IN ('queued', 'sending')"
            assert sql.execute(query).fetchone() == (0,)
            if isinstance(sql, sqlite3.Connection):
                assert sql.execute("PRAGMA integrity_check").fetchall() == [("ok",)]

    def _journals(self):
        with closing(sqlite3.connect(self.state / "journal.db", timeout=60)) as sql, sql:
            yield sql
        if self.url:
            with psycopg.connect(self.url) as sql:
                yield sql

    def _digests(self, *new):
        found = []
        for sql, columns in zip(self._journals(), self._columns, strict=True):
            for table, condition in KEPT.items():
                kept = " AND ".join(map(condition.format, (self.unsent, *new)))
                names = ", ".join(f'CAST("{name}" AS text)' for name in columns[table])
                found.append(
                    sum(map(hash, sql.execute(f"SELECT {names} FROM {table} WHERE {kept}")))
                )
        return found

    def _copy_database(self, target, source):
        if self.url:
            target, source = (each.format(self.url.rpartition("/")[2]) for each in (target, source))
            self.server.ask(f"DROP DATABASE IF EXISTS {target} WITH (FORCE)")
            self.server.ask(f"CREATE DATABASE {target} TEMPLATE {source}")


def _columns(sql, table):
    return [each[0] for each in sql.execute(f"SELECT * FROM {table} LIMIT 0").description]


def _fill(sql, deliveries):
    """Add copies of the bulletin that was sent. Each earlier day has an event of four messages."""
    is_sqlite = isinstance(sql, sqlite3.Connection)
    sql.execute(
        f"CREATE TEMP TABLE c (n int, day {'text' if is_sqlite else 'timestamptz'}, e text)"
    )
    for n in range(deliveries // (ADDRESSES + 1) + 1):
        day = clock.now().date() - timedelta(days=n // 4 + 40)
        sql.execute(f"INSERT INTO c VALUES ({n}, '{day} 00:00:00.000000', 'P|{day}T00:00|real')")
    changed = {
        "bulletins": {
            **dict.fromkeys(("id", "fingerprint", "gts_heading"), "'0-' || n"),
            **dict.fromkeys(("accepted_at", "ts0"), "day"),
            "serial": "1000000 - n",
            "event": "e",
            "event_id": "'e0-' || (n / 4 * 4 + 3)",
        },
        "deliveries": {"id": "'0-' || n || '.' || position", "bulletin": "'0-' || n"},
    }
    for table, values in changed.items():
        chosen = ", ".join(values.get(name, f'"{name}"') for name in _columns(sql, table))
        sql.execute(f"INSERT INTO {table} SELECT {chosen} FROM c CROSS JOIN {table}")


def kill_at_each_step(old):
    """After each statement that the migration makes, and at last after its commit."""
    step, is_last = 0, False
    while not is_last:
        step += 1
        old.restore()
        daemon = Daemon(old.site, (), prefix=prefix(old.dialect, step, "kill"))
        try:
            wait_for(lambda it=daemon.process: it.poll() or old.is_upgraded(), SECONDS)
        finally:
            daemon.kill()
        assert daemon.process.returncode == -signal.SIGKILL
        is_last = old.is_upgraded()
        with old.site.daemon():
            old.judge()
    return [Row("kills, each on a new copy", step)]


@contextmanager
def as_systemd(folder):
    """Yields the daemon's environment, and the time of each message that it sends to systemd."""
    heard = []

    def listen():
        with suppress(OSError):
            while True:
                heard.append((sock.recv(100), time.monotonic()))

    (path := folder / "notify").unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.bind(str(path))
        threading.Thread(target=listen, daemon=True).start()
        yield {"NOTIFY_SOCKET": str(path)}, heard


def warn(old):
    """Run `relayd send`. Returns the seconds until its first mail."""
    old.site.write("bulletin.txt", bulletin(3, origin="0300"))
    command, began = [*RELAYD, "send", "bulletin.txt", "--yes", "--no-wait"], time.monotonic()
    options = {"env": old.site.env, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, cwd=old.site.folder, **options) as sending:
        wait_for(lambda: old.mails(WARNING), SECONDS)
        seconds = time.monotonic() - began
        sending.wait()
    assert sending.returncode == 0
    return seconds


def start(old, **options):
    """Start a daemon, and wait until it has the control socket."""
    (old.state / "control.sock").unlink(missing_ok=True)
    daemon = Daemon(old.site, (), **options)
    wait_for((old.state / "control.sock").exists)
    return daemon


def last_id(old):
    return old.client.get("bulletins", "last")["id"]


def with_a_daemon(old):
    old.restore()
    with as_systemd(old.site.folder) as (env, heard):
        began, daemon = time.monotonic(), start(old, env=env)
        try:
            first_mail = warn(old)
            wait_for(old.is_upgraded, SECONDS)
            upgraded = time.monotonic() - began
            wait_for(old.is_settled, SECONDS)
            times = [at for _, at in heard] + [time.monotonic()]
            old.judge(last_id(old))
        finally:
            daemon.kill()
    ready = next(at for message, at in heard if message == b"READY=1") - began
    silence = max(later - earlier for earlier, later in itertools.pairwise(times))
    return [
        Row("the file", (old.state / "journal.db").stat().st_size // 10**6, "MB"),
        Row("its migration", daemon.log("journal_upgraded")[0]["seconds"], "s"),
        Row("from the daemon's start until all is migrated", upgraded, "s"),
        Row("from the daemon's start until it is ready", ready, "s", at_most=90),
        Row("the longest silence towards the watchdog", silence, "s", at_most=30),
        Row("from `relayd send` to its first mail", first_mail, "s"),
    ]


def without_a_daemon(old):
    old.restore()
    first_mail = warn(old)
    with old.site.daemon():
        old.judge(last_id(old))
    return [Row("the same without a daemon", first_mail, "s")]


def kill_at_random(old, seconds, kills=8):
    """Ever later, so within long statements too, and while the daemon sends. All on one copy."""
    old.restore()
    chance, count = random.Random(1), 0
    while count < kills and not old.is_upgraded():
        daemon = start(old)
        time.sleep(seconds * (count + chance.random()) / kills)
        daemon.kill()
        count += not old.is_upgraded()
    with old.site.daemon():
        old.judge()
    return [Row("kills at random moments before the commit", count)]


def large(old):
    rows = with_a_daemon(old)
    return [
        *rows,
        *without_a_daemon(old),
        *kill_at_random(old, rows[1 + bool(old.url)].value),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="such as kills, or large/sqlite/2")
    parser.add_argument("--deliveries", type=int, default=1_000_000)
    options, met = parser.parse_args(), True
    trials = {"kills": (kill_at_each_step, 2000), "large": (large, options.deliveries)}
    with machine_load(), postgresql() as server:
        for name, shared, version in itertools.product(trials, (None, server), RELEASES):
            label = f"{name}/{'postgresql' if shared else 'sqlite'}/{version}"
            if not label.startswith(tuple(options.only)):
                continue
            trial, history = trials[name]
            with tempfile.TemporaryDirectory() as folder, peers(Path(folder)) as far:
                old = OldSite(Path(folder), far, version, shared, history)
                title = f"Format {version} on {old.dialect}, {history:,} deliveries"
                met &= print_table(title, trial(old))
    return met


if __name__ == "__main__":
    sys.exit(not main())

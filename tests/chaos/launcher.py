"""Imports relayd once, and forks the real daemon for each line on standard input.

The product has no hook for tests: what a campaign does to it from the inside is patched in here.
A plan is answered with the daemon's process id, and {"reap": ID} with its exit status.
"""

import asyncio
import gc
import importlib
import json
import mmap
import os
import resource
import signal
import socket
import struct
import sys
import time
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

from apprise import Apprise
from PIL import Image

from relayd import cli, clock
from relayd.bulletin.countries import load_names
from relayd.bulletin.parse import parse
from relayd.channels.cap.writer import iso_codes
from relayd.channels.fax.pages import Typesetter
from relayd.config.settings import config_class
from relayd.dispatch.queue import Queue
from relayd.journal.tables import Writer
from tests.chaos.bulletins import Alert
from tests.chaos.sabotage import SABOTAGE

PRELOADED = (
    "relayd.cli.run",
    "relayd.daemon.daemon",
    "relayd.daemon.logs",
    "relayd.roster.read",
    "apscheduler.executors.asyncio",
    "ctypes",
    "paho.mqtt.client",
    "relayd.daemon.standby",
    "relayd.alarms.service",
    "relayd.daemon.monitoring",
    "relayd.drills.player",
    "relayd.intake.relay.mail",
    "relayd.channels.email.channel",
    "relayd.channels.fax.channel",
    "relayd.channels.fax.modem.route",
    "relayd.channels.gts.channel",
    "relayd.journal.migrations.versions.v1_first_tables",
    "relayd.journal.migrations.versions.v2_events",
    "relayd.channels.sms.channel",
    "relayd.channels.wis2.channel",
    "relayd.channels.cap.channel",
    "relayd.channels.webhook.channel",
    "phonenumbers.data.region_US",
    "PIL.TiffImagePlugin",
)


def tell(event, **about):
    """A line in the daemon's log that is out before a kill can lose it."""
    os.write(2, b"\n" + json.dumps({"event": event, **about}).encode() + b"\n")


def watch_commits(target, moment):
    """Strike at the commit of that number. Only transactions that change something count."""
    run, put, count = Writer.run, Writer.put, 0

    def noting(self, table, rows):
        rows = list(rows)
        vars(self).setdefault("written", set()).update(
            f"{row['channel']} {row['state']}" if table.name == "deliveries" else table.name
            for row in rows
        )
        put(self, table, rows)

    def strike(tx, now):
        if count == target and tx.changed and (now == "before") == (moment == "before"):
            tell("chaos_strike", moment=moment, written=sorted(vars(tx).get("written", ["own"])))
            if moment != "later":  # the campaign kills from outside, a random time from now
                os.kill(os.getpid(), signal.SIGKILL)

    def running(self, work):
        def up_to_the_commit(tx):
            nonlocal count
            raw = tx.sql.connection.driver_connection
            before = raw.total_changes
            result = work(tx)
            tx.changed = raw.total_changes != before
            count += tx.changed
            strike(tx, "before")
            return result

        result = run(self, up_to_the_commit)
        strike(self, "after")
        return result

    Writer.run, Writer.put = running, noting


def follow_clock(path):
    """The time of day is off by the seconds in this file. The machine's clock is never set."""
    with Path(path).open("rb") as file:
        offset = mmap.mmap(file.fileno(), 8, prot=mmap.PROT_READ)
    true_time = time.time
    time.time = lambda: true_time() + struct.unpack("d", offset)[0]
    clock.datetime = SimpleNamespace(now=lambda zone: datetime.fromtimestamp(time.time(), zone))


def census(*_):
    gc.collect()
    # Counted and dropped without a bytecode between: a thread that ran while the list lived could
    # not finish a tuple that it was building (SystemError in tupleobject.c).
    (objects,) = map(len, map(gc.get_objects, [None]))
    tell("chaos_census", tasks=len(asyncio.all_tasks()), objects=objects)


def plant_leak(kind):
    """With each accepted message. The soak has to find it."""
    kept, accept = [], Queue.prepare
    lose = {"memory": lambda: os.urandom(20_000), "objects": lambda: [[] for _ in range(20)]}[kind]
    Queue.prepare = lambda *arguments: (kept.append(lose()), accept(*arguments))[1]


def become_daemon(plan):
    with socket.socket(socket.AF_UNIX) as log:  # no file, so that a full disk spares it
        log.connect(plan["log"])
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    follow_clock(plan["clock"])
    signal.signal(signal.SIGUSR1, census)
    if "commit" in plan:
        watch_commits(plan["commit"], plan["moment"])
    if "file_size" in plan:
        resource.setrlimit(resource.RLIMIT_FSIZE, (plan["file_size"], resource.RLIM_INFINITY))
    if "leak" in plan:
        plant_leak(plan["leak"])
    if "sabotage" in plan:
        SABOTAGE[plan["sabotage"]].apply()
    sys.argv = ["relayd", "run", "--config", plan["config"]]
    cli.main()


def main():
    os.environ["no_proxy"] = "*"  # or Apprise would hand a loopback request to a proxy
    for name in PRELOADED:
        importlib.import_module(name)
    # What takes long the first time: letter shapes, image formats and the names of countries.
    Typesetter("normal", "", "")
    Image.preinit()
    parse(Alert(0, 0, 1, 0, 0, ()).text.encode(), clock.now())
    load_names()
    iso_codes()
    config_class()
    Apprise.instantiate("form://127.0.0.1/")
    gc.freeze()
    children = set()
    try:
        for line in sys.stdin:
            plan = json.loads(line)
            if pid := plan.get("reap"):
                children.remove(pid)
                print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), flush=True)
            elif pid := os.fork():
                children.add(pid)
                print(pid, flush=True)
            else:
                children.clear()
                return become_daemon(plan)
    finally:
        for pid in children:
            os.kill(pid, signal.SIGKILL)


if __name__ == "__main__":
    main()

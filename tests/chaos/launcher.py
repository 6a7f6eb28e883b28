"""Imports relayd once, and forks the real daemon or command for each line on standard input.

The product has no hook for tests: what a campaign does to it from the inside is patched in here.
A plan is answered with the process id, and {"reap": ID} with its exit status.
"""

import asyncio
import gc
import importlib
import json
import mmap
import os
import random
import resource
import signal
import socket
import struct
import sys
import threading
import time
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

from apprise import Apprise
from PIL import Image

from relayd import cli, clock
from relayd.bulletin.countries import load_names
from relayd.bulletin.parse import parse
from relayd.channels.base import Verdict
from relayd.channels.cap.areas import iso_codes
from relayd.channels.fax.pages import Typesetter
from relayd.cli.client import TICK_SECONDS, Client
from relayd.config.settings import config_class
from relayd.dispatch.send import attempts
from relayd.dispatch.transaction import QueueTransaction
from relayd.journal.fence import Fence
from relayd.journal.tables import Writer
from tests.chaos.bulletins import Alert
from tests.chaos.daemon import is_frozen
from tests.chaos.sabotage import EVERY_SABOTAGE

PRELOADED = (
    "relayd.cli.daemon",
    "relayd.cli.deliveries",
    "relayd.cli.local",
    "relayd.daemon.daemon",
    "relayd.daemon.logs",
    "relayd.roster.read",
    "apscheduler.executors.asyncio",
    "ctypes",
    "paho.mqtt.client",
    "relayd.alarms.service",
    "relayd.daemon.monitoring",
    "relayd.drills.player",
    "relayd.sources.mail",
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
    "relayd.channels.voice.channel",
    "phonenumbers.data.region_US",
    "PIL.TiffImagePlugin",
)


FREEZE_CHANCE = 0.02  # at each commit


def tell(event, **about):
    """A line in the daemon's log that is out before a kill can lose it."""
    os.write(2, b"\n" + json.dumps({"event": event, **about}).encode() + b"\n")


def watch_commits(strike):
    """Call `strike` before and after each commit that changes something.

    It is given the moment, the number of the commit and what that writes. Before the commit,
    SQLite's lock is held and relayd has made its last check.
    """
    run, put, count = Writer.run, Writer.put, 0

    def noting(self, table, rows):
        rows = list(rows)
        vars(self).setdefault("written", set()).update(
            f"{row['channel']} {row['state']}" if table.name == "deliveries" else table.name
            for row in rows
        )
        put(self, table, rows)

    def reach(tx, moment):
        if tx.changed:
            strike(moment, count, sorted(vars(tx).get("written", ["own"])))

    def running(self, work):
        def up_to_the_commit(tx):
            nonlocal count
            raw = tx.sql.connection.driver_connection
            before = raw.total_changes
            result = work(tx)
            tx.changed = raw.total_changes != before
            count += tx.changed
            reach(tx, "before")
            return result

        result = run(self, up_to_the_commit)
        reach(self, "after")
        return result

    Writer.run, Writer.put = running, noting


def kill_at(target, moment):
    def strike(now, count, written):
        if count == target and (now == "before") == (moment == "before"):
            tell("chaos_strike", moment=moment, written=written)
            if moment != "later":  # the campaign kills from outside, a random time from now
                os.kill(os.getpid(), signal.SIGKILL)

    watch_commits(strike)


def freeze_when(is_due):
    def strike(moment, count, written):
        if is_due(moment, written):
            tell("chaos_freeze", moment=moment, written=written)
            signal.pthread_kill(
                threading.get_ident(), signal.SIGSTOP
            )  # this thread goes no further

    watch_commits(strike)


def freeze_once(rows):
    left = [rows]
    freeze_when(lambda moment, written: left and rows in " ".join(written) and left.pop())


def freeze_at_random(stormy, seed):
    draw = random.Random(seed).random
    chances = {"before": FREEZE_CHANCE, "after": FREEZE_CHANCE / 3}
    freeze_when(lambda moment, written: draw() < chances[moment] and Path(stormy).exists())


def tell_of_take_overs():
    opened = Fence.open
    Fence.open = lambda self: (tell("chaos_engine", at=time.monotonic()), opened(self))[1]


def tell_of_commits():
    """Say when each message, each claim of a call and each key came on the record.

    So the judge can tell a call that was already claimed from a new one, on any machine.
    """
    run, commit = Writer.run, QueueTransaction.commit
    start, finish, noted = attempts.start, attempts.finish, threading.local()

    def accepting(self, prepared, accepted):
        noted.ids.append(accepted.entry.id)
        return commit(self, prepared, accepted)

    def starting(*arguments):
        if (delivery := start(*arguments)).channel == "voice":
            noted.ids.append(delivery.running.id)
        return delivery

    def finishing(delivery, result, now):
        if delivery.channel == "voice" and result.outcome.verdict is Verdict.ACCEPTED:
            noted.ids.append(f"key {result.attempt}")
        return finish(delivery, result, now)

    def running(self, work):
        noted.ids, began = [], time.monotonic()
        result = run(self, work)
        if noted.ids:
            tell("chaos_commit", ids=noted.ids, began=began, ended=time.monotonic())
        return result

    Writer.run, QueueTransaction.commit = running, accepting
    attempts.start, attempts.finish = starting, finishing


def hurry_client():
    """Wait only a tick for an engine that is frozen. One that is merely slow gets the full time."""
    answers = Client._answers

    def briefly(self, sock, seconds):
        (peer,) = struct.unpack("i", sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 4))
        for _ in range(round(seconds / TICK_SECONDS)):
            if answers(self, sock, TICK_SECONDS):
                return True
            if is_frozen(peer):
                break
        return False

    Client._answers = briefly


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
    frames, pool = sys._current_frames(), asyncio.get_running_loop()._default_executor
    spare = sum(frames[each.ident].f_code.co_name == "_worker" for each in list(pool._threads))
    tell("chaos_census", tasks=len(asyncio.all_tasks()), objects=objects, spare_threads=spare)


def plant_leak(kind):
    """With each accepted message. The soak has to find it."""
    kept, accept = [], QueueTransaction.commit
    lose = {"memory": lambda: os.urandom(20_000), "objects": lambda: [[] for _ in range(20)]}[kind]
    QueueTransaction.commit = lambda *arguments: (kept.append(lose()), accept(*arguments))[1]


def become_relayd(plan):
    with socket.socket(socket.AF_UNIX) as log:  # no file, so that a full disk spares it
        log.connect(plan["log"])
        log.sendall(b"%d\n" % plan["life"])
        os.dup2(log.fileno(), 2)
    if plan["arguments"] == ["run"]:
        os.dup2(2, 1)
    else:
        os.dup2(os.open(plan["out"], os.O_WRONLY | os.O_CREAT, 0o600), 1)
    tell_of_take_overs()
    if "programs" in plan:
        os.environ["PATH"] = os.pathsep.join([plan["programs"], os.environ["PATH"]])
        tell_of_commits()  # first, so that it has spoken before a kill just after the commit
    hurry_client()
    follow_clock(plan["clock"])
    signal.signal(signal.SIGUSR1, census)
    if "commit" in plan:
        kill_at(plan["commit"], plan["moment"])
    if "freeze_at" in plan:
        freeze_once(plan["freeze_at"])
    if "stormy" in plan:
        freeze_at_random(plan["stormy"], plan["seed"])
    if "file_size" in plan:
        resource.setrlimit(resource.RLIMIT_FSIZE, (plan["file_size"], resource.RLIM_INFINITY))
    if "leak" in plan:
        plant_leak(plan["leak"])
    if "sabotage" in plan:
        EVERY_SABOTAGE[plan["sabotage"]].apply()
    sys.argv = ["relayd", *plan["arguments"], "--config", plan["config"]]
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
                return become_relayd(plan)
    finally:
        for pid in children:
            os.kill(pid, signal.SIGKILL)


if __name__ == "__main__":
    main()

"""A command and a daemon pass the one engine between them. The receivers are the judges."""

import fcntl
import json
import os
import re
import shutil
import signal
import socket
import socketserver
import sqlite3
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

import pytest
import trustme

from relayd.cli.client import Client
from tests.faulty.gts import SocketStub
from tests.faulty.smtp import Fault
from tests.harness import bulletin
from tests.lab import needs
from tests.live import Site, wait_for
from tests.peers import roster

WATCH, END = bulletin(1), bulletin(2, watch=(), ended=["GREECE"])
SLOW = "a1@agency.example"
CAP = '[cap]\nsender = "tsunami@centre.example"\nfolder = "cap"\nbase_url = "https://c.example/"\n'
HANGS = """
import os, time
from relayd.daemon import watchdog
from relayd.journal.journal import Journal

def write_now(self, work, real=Journal.write_now):
    while os.path.exists("disk-hangs"):
        time.sleep(0.02)
    return real(self, work)

Journal.write_now, watchdog.HUNG_SECONDS = write_now, 4
"""
SLOW_TO_STOP = """
import time
from relayd.engine.lock import EngineLock

EngineLock.close = lambda self, real=EngineLock.close: (time.sleep(1), real(self))
"""


@pytest.fixture
def site(tmp_path, far):
    site = Site(tmp_path / "site", far.config() + CAP, roster(3))
    site.write("watch.txt", WATCH)
    site.write("end.txt", END)
    return site


def numbers(far, address):
    """The message numbers in one mailbox, in the order of their arrival."""
    mails = (each.content for each in list(far.smtp.received) if each.recipient == address)
    return [int(re.search(rb"MESSAGE NUMBER (\d+)", mail)[1]) for mail in mails]


def frames(far):
    """The sequence number and the heading of each frame on the GTS."""
    return [tuple(each.split(b"\r\r\n")[1:3]) for each in list(far.gts.messages)]


def said(site, name):
    return (site.folder / f"{name}.log").read_text()


@contextmanager
def locked(site):
    """The journal cannot be written, as when a daemon has frozen in a commit."""
    with closing(sqlite3.connect(site.folder / "state/journal.db", timeout=30)) as file:
        file.execute("BEGIN IMMEDIATE")
        yield


def test_a_daemon_that_starts_takes_over_and_the_command_follows_to_the_end(site, far, start):
    far.smtp.faults.append(Fault("RCPT", "defer", SLOW))
    command = start(site, "send", "send", "watch.txt", "--channel", "email")
    wait_for(lambda: far.mails().total() == 2)
    overview = site.json("status")
    assert (overview["running"], overview["engine"]) == (
        False,
        {"kind": "command", "pid": command.pid},
    )
    assert f"A command (process {command.pid}) is sending" in site.run("status").stdout
    with site.daemon() as daemon:
        overview = site.json("status")
        assert overview["running"] and overview["engine"]["pid"] == daemon.process.pid
        assert command.poll() is None
        far.smtp.faults.clear()
        assert command.wait(100) == 0, said(site, "send")
        assert SLOW in [each["address"] for each in daemon.log("delivered")]
    assert list(far.mails().values()) == [1, 1, 1]


def test_a_watch_from_a_command_never_follows_the_end_from_the_next_daemon(site, far, start):
    far.smtp.faults.append(Fault("RCPT", "defer", SLOW))
    with site.daemon() as daemon:
        daemon.process.send_signal(signal.SIGSTOP)
        command = start(site, "send", "send", "watch.txt")
        wait_for(lambda: far.mails().total() == 2 and frames(far))
        overview = site.json("status")
        assert (overview["daemon_hangs"], overview["engine"]["kind"]) == (True, "command")
    with site.daemon():
        end = site.run("send", "end.txt", "--no-wait").stdout.strip()
        far.smtp.faults.clear()
        wait_for(lambda: not site.json("status")["open"])
        command.wait(100)
        watch = site.json("event")["messages"][0]["id"]
    assert numbers(far, SLOW) in ([2], [1, 2])
    (first_number, first_heading), (number, heading) = frames(far)
    assert int(number) == int(first_number) + 1 and heading != first_heading
    assert watch in (site.folder / f"cap/{end}.xml").read_text()


def test_a_daemon_that_wakes_does_not_finish_the_watch_after_the_end(site, far):
    far.smtp.faults.append(Fault("RCPT", "defer", SLOW))
    with site.daemon() as daemon:
        site.run("send", "watch.txt", "--channel", "email", "--no-wait")
        wait_for(lambda: far.mails().total() == 2)
        daemon.process.send_signal(signal.SIGSTOP)
        far.smtp.faults.clear()
        site.run("send", "end.txt", "--channel", "email")
        daemon.process.send_signal(signal.SIGCONT)
        wait_for(lambda: daemon.log("engine_taken_back") and not site.json("status")["open"])
        site.run("send", "-", "--channel", "email", input=bulletin(7, origin="1100"))
    assert numbers(far, SLOW) in ([2, 7], [1, 2, 7])


def test_a_daemon_that_wakes_in_a_handshake_does_not_text_the_watch_after_the_end(tmp_path):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    trustme.CA().issue_cert("127.0.0.1").configure_cert(tls)
    held, goes_on, is_over, texts = threading.Event(), threading.Event(), threading.Event(), []

    class Provider(socketserver.BaseRequestHandler):
        def handle(self):
            if not self.request.recv(1, socket.MSG_PEEK):
                return  # a probe
            if is_first := not held.is_set():
                held.set()
                goes_on.wait(100)
            with suppress(OSError), tls.wrap_socket(self.request, server_side=True) as link:
                head = link.recv(9999)
                if head and (body := link.recv(9999)):
                    texts.append("end" if b"ENDED" in body and b"LATE" not in body else "watch")
                    link.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
            if is_first:
                is_over.set()

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Provider) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        port = server.server_address[1]
        url = f"forms://127.0.0.1:{port}/?-to={{number}}&verify=no&cto=60&rto=60"
        config = f'recipients = "recipients.csv"\n[sms]\nproviders = [{{ url = "{url}" }}]\n'
        site = Site(tmp_path / "site", config, "country,sms\nGreece,+12025550131\n")
        try:
            with site.daemon() as daemon:
                site.run("send", "-", "--no-wait", input=WATCH)
                wait_for(held.is_set)
                daemon.process.send_signal(signal.SIGSTOP)
                site.run("send", "-", input=END)
                goes_on.set()
                daemon.process.send_signal(signal.SIGCONT)
                wait_for(lambda: is_over.is_set() and daemon.log("engine_taken_back"))
        finally:
            goes_on.set()
            server.shutdown()
    assert texts in (["end"], ["watch", "end"])


def test_a_request_that_waits_at_a_frozen_daemon_is_not_carried_out_twice(site, far):
    body = json.dumps({"text": WATCH}).encode()
    head = f"POST /api/v1/bulletins HTTP/1.0\r\nContent-Length: {len(body)}\r\n"
    with site.daemon() as daemon, socket.socket(socket.AF_UNIX) as waiting:
        daemon.process.send_signal(signal.SIGSTOP)
        waiting.connect(str(site.folder / "state/control.sock"))
        waiting.sendall(f"{head}Idempotency-Key: k\r\n\r\n".encode() + body)
        id = site.json("send", "watch.txt")["id"]
        daemon.process.send_signal(signal.SIGCONT)
        assert waiting.recv(100)[9:12] in (b"421", b"")
        wait_for(lambda: daemon.log("engine_taken_back"))
        assert [each["id"] for each in site.json("status")["bulletins"]] == [id]
    assert set(far.mails().values()) == set(far.calls().values()) == {1} and len(frames(far)) == 1


def test_a_key_that_one_engine_accepted_is_a_repeat_for_the_next(site, far, start):
    far.smtp.faults.append(Fault("RCPT", "defer", SLOW))
    start(site, "send", "send", "bulletin.txt", "--channel", "email")
    wait_for(far.mails)
    client, body = Client(site.folder / "state"), {"text": WATCH, "again": True}
    first = client.post("bulletins", body=body, key="k")
    with site.daemon():
        second = client.post("bulletins", body=body, key="k")
    assert (second["id"], first["repeat"], second["repeat"]) == (first["id"], False, True)


def test_a_call_that_a_hand_over_cuts_off_is_marked_as_a_possible_second_copy(site, far, start):
    far.phones.call_seconds = 600
    site.write("relayd.toml", far.config(lines=1))
    arguments = ("watch.txt", "--channel", "fax", "--group", "Agency 000")
    command = start(site, "send", "send", *arguments)
    wait_for(far.calls)
    far.phones.call_seconds = 0.1
    site.write("relayd.toml", far.config(name="other"))
    with site.daemon():
        assert command.wait(100) == 0, said(site, "send")
        (fax,) = site.json("status", "last")["deliveries"]
    assert far.calls().total() == 2 and fax["possible_duplicate"]


def test_what_is_sent_while_the_journal_is_locked_counts_before_the_old_watch(site, far):
    far.smtp.faults.append(Fault("RCPT", "defer", SLOW))
    with site.daemon() as daemon:
        watch = site.run("send", "watch.txt", "--no-wait").stdout.strip()
        wait_for(lambda: far.mails().total() == 2 and far.calls().total() == 3 and frames(far))
        with locked(site):
            daemon.process.send_signal(signal.SIGSTOP)
            far.smtp.faults.clear()
            done = site.run("send", "end.txt", "--json")
            end = json.loads(done.stdout)["id"]
            assert "The record is in" in done.stderr
            assert site.json("status", "last")["id"] == end
            assert "cannot see that change" in site.run("ack", "last", "Agency 002").stderr
        before = numbers(far, SLOW), frames(far)
        daemon.process.send_signal(signal.SIGCONT)
        wait_for(lambda: daemon.log("engine_taken_back") and not site.json("status")["open"])
        event = site.json("event")
        assert ([each["id"] for each in event["messages"]], event["open"]) == ([watch, end], False)
        assert any(each["ts2"] for each in site.json("status", end)["deliveries"])
        assert (numbers(far, SLOW), frames(far)) == before and before[0][-1] == 2
        site.run("send", "-", "--channel", "gts", input=bulletin(7, origin="1100"))
    assert [int(number) - int(frames(far)[0][0]) for number, _ in frames(far)] == [0, 1, 2]
    assert not list(site.folder.glob("state/unsaved-*"))


def test_two_officers_send_at_once_without_a_daemon(site, far):
    texts = [bulletin(number, origin=f"1{number}00") for number in (1, 2, 3)]
    with ThreadPoolExecutor() as pool:
        sent = list(pool.map(lambda text: site.json("send", "-", input=text), texts))
    for number, each in enumerate(sent, 1):
        for delivery in site.json("status", each["id"])["deliveries"]:
            if delivery["channel"] == "email":
                copies = numbers(far, delivery["address"]).count(number)
                assert copies == 1 or (copies and delivery["possible_duplicate"])
    assert len({heading for _, heading in frames(far)}) == 3
    assert len({number for number, _ in frames(far)}) == len(frames(far))


def test_a_command_takes_over_when_the_daemon_dies_under_it(site, far, start):
    far.smtp.faults.append(Fault("RCPT", "defer", SLOW))
    with site.daemon():
        command = start(site, "send", "send", "watch.txt", "--channel", "email")
        wait_for(lambda: far.mails().total() == 2)
    far.smtp.faults.clear()
    assert command.wait(100) == 0, said(site, "send")
    assert numbers(far, SLOW) == [1]


def test_a_daemon_that_wakes_serves_a_gateway_that_only_the_command_knew(site, far, start):
    config, hub = (site.folder / "relayd.toml").read_text(), SocketStub(port=needs.free_port())
    with site.daemon() as daemon:
        daemon.process.send_signal(signal.SIGSTOP)
        added = f'gateways = [{{ name = "new", url = "{hub.url}" }}, '
        site.write("relayd.toml", config.replace("gateways = [", added))
        command = start(site, "send", "send", "watch.txt", "--channel", "gts")
        wait_for(lambda: far.gts.messages)
        daemon.process.send_signal(signal.SIGCONT)
        wait_for(lambda: daemon.log("engine_taken_back"))
        far.enter(hub)
        assert command.wait(100) == 0, said(site, "send")
    assert len(hub.messages) == 1


def test_a_command_goes_on_when_the_daemon_dies_in_the_hand_over(site, far, start):
    site.write("sitecustomize.py", SLOW_TO_STOP)
    far.smtp.faults.append(Fault("RCPT", "defer", SLOW))
    arguments = ("watch.txt", "--channel", "email")
    command = start(site, "send", "send", *arguments, env={"PYTHONPATH": str(site.folder)})
    wait_for(lambda: far.mails().total() == 2)
    Client(site.folder / "state").post("hand-over")
    far.smtp.faults.clear()
    assert command.wait(100) == 0, said(site, "send")
    assert numbers(far, SLOW) == [1]


def test_a_daemon_that_hangs_ends_itself(site):
    site.write("sitecustomize.py", HANGS)
    with site.daemon(env={"PYTHONPATH": str(site.folder)}) as daemon:
        site.write("disk-hangs", "")
        assert daemon.process.wait(60) == 70
        assert daemon.log("hung")


def test_a_second_daemon_is_refused_and_the_first_goes_on(site):
    with site.daemon() as daemon:
        assert "already running" in site.run("run", status=2).stderr
        assert site.json("status")["engine"]["pid"] == daemon.process.pid


def test_a_standby_journal_of_the_last_release_is_taken_in_once(site, far, tmp_path):
    other = Site(tmp_path / "other", (site.folder / "relayd.toml").read_text(), roster(3))
    id = other.json("send", "-", input=WATCH)["id"]
    standby = site.folder / "state/standby"
    standby.mkdir(parents=True)
    shutil.copy(other.folder / "state/journal.db", standby)
    assert site.json("status", "last")["id"] == id
    for taken_in in ([[id]], []):
        with site.daemon() as daemon:
            assert site.json("status", id)["id"] == id
            wait_for(lambda: not (standby / "journal.db").exists())
            site.run("send", "end.txt", "--channel", "gts")
            assert [each["bulletins"] for each in daemon.log("standby_taken_in")] == taken_in
    assert set(far.mails().values()) == {1}
    assert int(frames(far)[1][0]) == int(frames(far)[0][0]) + 1


@contextmanager
def held_by_an_earlier_release(folder):
    handle = os.open(folder, os.O_RDONLY)
    fcntl.flock(handle, fcntl.LOCK_EX)
    try:
        yield
    finally:
        os.close(handle)


def test_a_daemon_that_wakes_first_takes_in_what_an_earlier_release_sent(site, far, tmp_path):
    far.smtp.faults.append(Fault("RCPT", "defer", SLOW))
    standby = site.folder / "state/standby"
    with site.daemon() as daemon:
        watch = site.run("send", "watch.txt", "--channel", "email", "--no-wait").stdout.strip()
        wait_for(lambda: far.mails().total() == 2)
        other = Site(tmp_path / "other", (site.folder / "relayd.toml").read_text(), roster(3))
        site.run("journal", "backup", str(tmp_path / "journal.db"))
        daemon.process.send_signal(signal.SIGSTOP)
        (other.folder / "state").mkdir()
        shutil.copy(tmp_path / "journal.db", other.folder / "state")
        other.run("cancel", watch)
        far.smtp.faults.clear()
        end = other.json("send", "-", "--channel", "email", input=END)["id"]
        standby.mkdir()
        shutil.copy(other.folder / "state/journal.db", standby)
        with held_by_an_earlier_release(standby):
            daemon.process.send_signal(signal.SIGCONT)
            wait_for(lambda: daemon.log("standby_taken_in"))
            assert site.json("status", "last")["id"] == end
            assert (standby / "journal.db").exists()
        (standby / "journal.db").touch()
        wait_for(lambda: not (standby / "journal.db").exists())
        assert site.json("status")["open"] == []
    assert numbers(far, SLOW) == [2]


def test_status_sees_a_daemon_of_an_earlier_release_that_does_not_answer(site):
    (site.folder / "state").mkdir()
    with held_by_an_earlier_release(site.folder / "state"):
        assert "does NOT answer" in site.run("status").stdout
        assert "earlier release" in site.run("send", "watch.txt", status=2).stderr


@contextmanager
def older_daemon(site, answer):
    """A control socket that names no API version. `answer` gives a status and a reply."""
    (site.folder / "state").mkdir()
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(site.folder / "state/control.sock"))
        server.listen()

        def serve():
            while True:
                with server.accept()[0] as link:
                    if not (request := link.recv(1_000_000)):
                        return
                    status, reply = 200, {"healthy": True}
                    if b"/healthz" not in request:
                        status, reply = answer(request.partition(b"\r\n\r\n")[2])
                    link.sendall(f"HTTP/1.0 {status} X\r\n\r\n{json.dumps(reply)}".encode())

        (thread := threading.Thread(target=serve)).start()
        try:
            yield
        finally:
            with socket.socket(socket.AF_UNIX) as last:
                last.connect(server.getsockname())
            thread.join()


def test_an_older_daemon_gets_only_the_keys_that_were_asked_for(site):
    keys = []

    def refuse(body):
        keys.append(set(json.loads(body)))
        return 400, {"error": "encoding: Extra inputs are not permitted"}

    with older_daemon(site, refuse):
        site.run("send", "watch.txt", status=2)
        assert "restart it" in site.run("send", "watch.txt", "--encoding", "ascii", status=2).stderr
    assert keys == [{"base64", "ts0"}, {"base64", "ts0", "encoding"}]


def test_a_reply_of_an_older_daemon_that_lacks_a_key_asks_for_a_restart(site):
    with older_daemon(site, lambda body: (200, {})):
        for command in (["status"], ["status", "last"], ["event"], ["held"]):
            assert "earlier release" in site.run(*command, status=2).stderr

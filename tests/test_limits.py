"""The limits of docs/limits.md, just under and far over, with memory and time capped."""

import base64
import os
import resource
import socket
import subprocess
import zipfile
from pathlib import Path

import pytest

from relayd.cli.client import Client
from relayd.engine.lock import socket_address
from relayd.errors import InputError
from tests.live import RELAYD, SAMPLES, Site, wait_for

KB, MB = 1024, 1024 * 1024
WATCH = (SAMPLES / "watch.txt").read_text()
CONFIG = (SAMPLES / "relayd.toml").read_text()
HEADER = "country,email\n"
COMPOSE = ["compose", "--origin", "2020-01-01 10:00", "--issued", "2020-01-01 10:05"]
COMPOSE += ["--lat", "35", "--lon", "20", "--depth", "10", "--magnitude", "7"]
GTS = """
[gts]
alert_heading = "WEME40 XXXX"
[[gts.gateways]]
url = "file://{folder}/out"
"""
RELAY = f"""{GTS}
[[relay.rules]]
channels = ["gts"]
[[relay.folders]]
name = "files"
path = "in"
headings = ["WEME4? LTAA"]
[[relay.listeners]]
name = "socket"
host = "127.0.0.1"
port = {{port}}
peers = ["127.0.0.1"]
headings = ["WEME4? LTAA"]
"""


def cap():
    resource.setrlimit(resource.RLIMIT_AS, (700 * MB, 700 * MB))
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))


def run(site, *arguments, status=0, stdin=subprocess.DEVNULL):
    """All that the command said."""
    done = subprocess.run(
        [*RELAYD, *arguments],
        cwd=site.folder,
        env=site.env | {"MALLOC_ARENA_MAX": "1"},
        stdin=stdin,
        capture_output=True,
        text=True,
        timeout=200,
        preexec_fn=cap,
    )
    assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr[-2000:]
    return done.stdout + done.stderr


def huge(path):
    """4 GB that take no room on the disk."""
    path.touch()
    os.truncate(path, 4096 * MB)


def filled(text, size, filler="WORD WORD\n"):
    return (text + filler * (size // len(filler)))[:size]


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.mark.parametrize(
    ("name", "command", "limit"),
    [
        ("bulletin.txt", ["send", "bulletin.txt"], "256 kB"),
        ("bulletin.txt", ["preview", "bulletin.txt"], "256 kB"),
        ("relayd.toml", ["status"], "1 MB"),
        ("recipients.csv", ["check"], "16 MB"),
        ("points.csv", [*COMPOSE, "--points", "points.csv"], "16 MB"),
        ("matrix.toml", [*COMPOSE, "--matrix", "matrix.toml"], "1 MB"),
        ("exercise.toml", ["exercise", "start", "exercise.toml", "--dry-run"], "1 MB"),
        ("a.pdf", ["test", "--announce", "2099-01-01 10:00", "--attach", "a.pdf"], "10 MB"),
        ("secret", ["check"], "16 kB"),
    ],
)
def test_a_file_of_4_gb_is_refused_unread(site, name, command, limit):
    if name == "secret":
        site.write(
            "relayd.toml", CONFIG.replace('password = "change-me"', 'password_file="secret"')
        )
    huge(site.folder / name)
    shown = "it" if name == "secret" else name  # that name might be the secret itself
    assert f"{shown} is over the limit of {limit}" in run(site, *command, status=2)


def test_standard_input_without_end_is_refused(site):
    with Path("/dev/zero").open("rb") as endless:
        assert "256 kB" in run(site, "send", "-", status=2, stdin=endless)


def test_a_config_a_cell_and_a_bulletin_at_their_limits_are_read_to_the_end(site):
    site.write("relayd.toml", filled(CONFIG, MB, "# a comment\n"))
    cell = "first@a.example".ljust(2000 - 15, ";") + ";last@a.example"
    site.write("recipients.csv", f'{HEADER}Malta,"{cell}"' + "\n" * 49_998 + "Italy,end@a.example")
    site.write("bulletin.txt", filled(WATCH, 256 * KB - 9) + " LASTWORD")
    said = run(site, "preview", "bulletin.txt", "--json")
    assert all(word in said for word in ("LASTWORD", "last@a.example", "end@a.example"))


def test_a_long_run_of_accents_takes_no_longer_than_other_text(site):
    accents = "\u0301\u0316" * 60_000
    site.write("bulletin.txt", f"A{accents} LASTWORD")
    site.write("recipients.csv", f"{HEADER}" + f"Malta{accents},a@a.example\n" * 3)
    assert "LASTWORD" in run(site, "preview", "bulletin.txt", "--json")


@pytest.mark.parametrize(
    ("roster", "said"),
    [
        (lambda: HEADER + "Malta,a@a.example\n" * 500_000, "50,000 rows"),
        (lambda: HEADER + "\r" * 15 * MB + "Malta,a@a.example", "50,000 rows"),
        (lambda: HEADER + "a," * 4 * MB, "256 columns"),
        (lambda: HEADER + "Malta," + "a@a.example;" * 5000, "over 2000 characters"),
        (lambda: HEADER + "Malta," + "a" * 15 * MB, "over 128 kB"),
    ],
    ids=["rows", "empty rows", "columns", "addresses in a cell", "cell"],
)
def test_a_roster_far_past_a_limit_is_refused(site, roster, said):
    site.write("recipients.csv", roster())
    assert said in run(site, "check", status=2)


def test_a_small_workbook_that_unpacks_to_too_much_is_refused(site):
    with zipfile.ZipFile(
        site.folder / "recipients.csv", "w", zipfile.ZIP_DEFLATED, True, 1
    ) as book:
        book.writestr("xl/workbook.xml", b" " * 80 * MB)
    assert "unpacks to over 64 MB" in run(site, "check", status=2)


@pytest.mark.parametrize(
    ("config", "said"),
    [
        (lambda: "a." * 400_000 + "a = 1", "over 32 parts"),
        (lambda: "a = " + "[" * 400_000, "not valid TOML"),
        (lambda: "".join(f"key{n} = 1\n" for n in range(20_000)), "19,900 more faults"),
    ],
    ids=["dotted key", "nested list", "faults"],
)
def test_a_config_that_is_small_but_costly_is_refused(site, config, said):
    site.write("relayd.toml", config())
    assert said in run(site, "check", status=2)


def test_forecast_points_at_and_far_past_their_limit(site):
    def points(count):
        rows = (f"Malta,P{n},35.{n:05},20.1\n" for n in range(count))
        site.write("points.csv", "country,name,latitude,longitude\n" + "".join(rows))
        return [*COMPOSE, "--points", "points.csv"]

    assert "P2999" in run(site, *points(3000))
    assert "1 to 3000 rows" in run(site, *points(40_000), status=2)


def test_a_template_that_would_run_for_hours_is_stopped(site):
    (site.folder / "own").mkdir()
    site.write("own/message.j2", "{% for a in 'x' * 9999 %}" * 3 + "{% endfor %}" * 3)
    site.write("relayd.toml", CONFIG + '\n[drafting]\ntemplates = "own"\n')
    assert "message.j2 line 1: over 200,000 turns" in run(site, *COMPOSE, status=2)


def test_a_relay_refuses_files_and_frames_past_its_limits_and_takes_the_next(site):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    site.write("relayd.toml", RELAY.format(folder=site.folder, port=port))
    for name in ("in", "out"):
        (site.folder / name).mkdir()
    huge(site.folder / "in/huge.a")
    (site.folder / "in/many.a").write_bytes(b"\x01A\x03" * 5_000_000)

    def is_closed_after(data):
        with socket.create_connection(("127.0.0.1", port), timeout=100) as link:
            link.sendall(data)
            return link.recv(1) == b""

    with site.daemon() as daemon:
        wait_for(lambda: len(list(site.folder.glob("in/refused/*.reason"))) == 2)
        assert is_closed_after(b"99999999AN")
        with socket.create_connection(("127.0.0.1", port), timeout=100) as link:
            message = filled(f"\x01\r\r\n001\r\r\nWEME40 LTAA 010000\n{WATCH}", 999_999) + "\x03"
            link.sendall(b"01000000AN" + message.encode())
            assert "256 kB" in wait_for(lambda: held_reasons(site))
        assert peak_bytes(daemon) < 250 * MB


def held_reasons(site):
    held = Client(site.folder / "state").get("held")["held"]
    return " ".join(each["reason"] for each in held)


def peak_bytes(daemon):
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * KB


def status_of_a_body(client, megabytes):
    with socket.socket(socket.AF_UNIX) as link:
        link.settimeout(100)
        with socket_address(client.state_dir) as address:
            link.connect(address)
        link.sendall(b"POST /api/v1/bulletins HTTP/1.0\r\n")
        link.sendall(b"Content-Length: %d\r\n\r\n" % (megabytes * MB))
        for _ in range(megabytes):
            link.sendall(b" " * MB)
        return int(link.recv(12)[9:])


def test_a_daemon_refuses_what_is_too_large_stays_small_and_goes_on(tmp_path):
    site = Site(tmp_path, 'spool_dir = "spool"' + GTS.format(folder=tmp_path))
    for name in ("spool", "out"):
        (tmp_path / name).mkdir()
    huge(tmp_path / "spool/huge.txt")
    client = Client(tmp_path / "state")
    with site.daemon() as daemon:
        for body, key, said in [
            ({"text": filled(WATCH, 256 * KB + 1)}, None, "256 kB"),
            ({"base64": base64.b64encode(b"A" * 10 * MB).decode()}, None, "256 kB"),
            ({"text": WATCH, "groups": ["a"] * 501}, None, "at most 500"),
            ({f"key{n}": 1 for n in range(300_000)}, None, "over 10,000 values"),
            ({"text": WATCH}, "k" * 201, "at most 200"),
        ]:
            with pytest.raises(InputError, match=said):
                client.post("bulletins", body=body, key=key)
        with pytest.raises(InputError, match="over 32 parts"):
            client.post("exercise", "preview", body={"toml": "a." * 8000 + "a = 1"})
        assert status_of_a_body(client, 40) == 413
        (reason,) = wait_for(lambda: list(tmp_path.glob("spool/refused/*.reason")))
        assert "256 kB" in wait_for(reason.read_text)

        text = filled(WATCH, 256 * KB - 9) + " LASTWORD"
        id = client.post("bulletins", body={"text": text}, key="k" * 200)["id"]
        wait_for(lambda: client.get("bulletins", id)["deliveries"][0]["state"] == "delivered")
        assert any(b"LASTWORD" in path.read_bytes() for path in (tmp_path / "out").iterdir())
        huge(tmp_path / "answers.csv")
        assert "8 MB" in run(site, "report", id, "--answers", "answers.csv", status=2)
        assert peak_bytes(daemon) < 250 * MB

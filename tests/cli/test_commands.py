"""The commands, as a user runs them."""

import json
import os
import pty
import subprocess
from datetime import UTC, datetime

import pytest

from relayd import clock
from relayd.bulletin.model import MAX_BYTES
from relayd.cli import send
from relayd.stubs.phones import Ring
from tests.harness import bulletin
from tests.lab.needs import free_port
from tests.live import RELAYD, Site
from tests.peers import roster


@pytest.fixture
def site(tmp_path, far):
    return Site(tmp_path / "site", far.config(), roster(3))


def test_the_demo_reaches_31_countries_past_busy_and_dead_numbers(tmp_path):
    sent = Site(tmp_path).json("demo", "--out", "got")["deliveries"]
    faxes = [each for each in sent if each["channel"] == "fax"]
    delivered = [each for each in faxes if each["state"] == "delivered"]
    assert (len(sent), len(faxes), len({each["country"] for each in delivered})) == (117, 51, 31)
    assert {len(each["attempts"]) for each in faxes} == {1, 2, 3}
    assert len(list(tmp_path.glob("got/fax/*.tif"))) == len(delivered) < 51
    assert len(list(tmp_path.glob("got/email/*.eml"))) == 62


def test_what_init_writes_passes_check_and_is_never_overwritten(tmp_path):
    site = Site(tmp_path)
    site.run("init", "new")
    checked = site.run("check", "--config", "new/relayd.toml")
    assert "placeholders" in checked.stderr and "All checks passed" not in checked.stdout
    assert "already has relayd.toml" in site.run("init", "new", status=2).stderr


def test_check_names_the_placeholders_of_the_national_example(tmp_path):
    site = Site(tmp_path)
    assert "--by-rules" in site.run("init", "new", "--national").stdout
    checked = site.run("check", "--config", "new/relayd.toml")
    places = "centre.name", "email.servers[1].host", "relay.listeners[1].host", "the roster still"
    assert [each for each in places if each not in checked.stderr] == []
    assert "All checks passed" not in checked.stdout


def test_send_without_a_daemon_delivers_records_and_does_not_repeat(site, far):
    done = site.run("send", "-", "--json", "--ts0", "2020-01-01T00:00:00Z", input=bulletin())
    sent = json.loads(done.stdout)
    assert (sent["mode"], sent["heading"]) == ("real", "WEME40 XXXX 101425")
    assert {(each["state"], each["ts0"]) for each in sent["deliveries"]} == {
        ("delivered", "2020-01-01T00:00:00.000Z")
    }
    logged = [
        json.loads(line) for line in done.stderr.splitlines() if '"event": "delivered"' in line
    ]
    keys = ("channel", "address", "ts0", "ts1")
    assert sorted([line[key] for key in keys] for line in logged) == sorted(
        [each[key] for key in keys] for each in sent["deliveries"]
    )
    assert site.json("status", sent["id"]) == sent == site.json("send", "-", input=bulletin())
    assert list((far.mails() + far.calls()).values()) == [1] * 6
    overview = site.json("status")
    assert (overview["running"], len(overview["routes"]), len(overview["bulletins"])) == (
        False,
        3,
        1,
    )


def test_a_dry_run_reaches_nobody_and_leaves_no_state(site, far):
    sent = site.json("send", "bulletin.txt", "--dry-run", "--out", "got")
    assert {each["state"] for each in sent["deliveries"]} == {"delivered"}
    assert sent["dry_run"] is True
    assert (far.smtp.opened, far.calls(), list(far.out.glob("gts/*"))) == (0, {}, [])
    assert not (site.folder / "state").exists()
    assert {path.name for path in (site.folder / "got").iterdir()} >= {"email", "fax", "gts"}


def test_times_are_read_and_written_in_utc_whatever_the_zone_of_the_host(site):
    site.env["TZ"] = "JST-9"
    sent = site.json(
        "send", "bulletin.txt", "--dry-run", "--channel=email", "--ts0=2020-03-10 9:05"
    )
    assert sent["ts0"] == "2020-03-10T09:05:00.000Z"
    assert {each["ts1"][-1] for each in sent["deliveries"]} == {"Z"}


def test_a_dead_number_gives_status_1_and_retry_sends_only_to_it(site, far):
    far.phones.scripts["0101"] = [Ring.NO_ANSWER] * 3 + [Ring.ANSWER]
    assert "relayd retry" in site.run("send", "bulletin.txt", status=1).stdout
    site.run("retry", "last")
    assert sorted(far.calls().values()) == [1, 1, 4]


def test_a_bad_cell_fails_check_but_holds_back_no_other_recipient(site, far):
    site.write("recipients.csv", roster(3) + "Agency X,nobody,+1\n")
    errors = site.run("check", status=2).stderr
    assert "row 5, column B" in errors and "row 5, column C" in errors
    done = site.run("send", "bulletin.txt", "--json", status=1)
    assert "warning: not sent" in done.stderr
    states = [each["state"] for each in json.loads(done.stdout)["deliveries"]]
    assert (states.count("delivered"), states.count("failed")) == (7, 2)


def test_a_dead_server_fails_the_probe_and_send_gives_up_on_it_alone(site, far):
    config = (site.folder / "relayd.toml").read_text()
    site.write("relayd.toml", config.replace(str(far.smtp.port), str(free_port())))
    assert "DOWN" in site.run("check", "--probe", status=1).stdout
    assert far.calls() == {}
    sent = site.json("send", "bulletin.txt", status=1)["deliveries"]
    assert {(each["channel"], each["state"]) for each in sent} == {
        ("gts", "delivered"), ("fax", "delivered"), ("email", "failed"),
    }  # fmt: skip


def test_closed_pipes_strand_no_delivery(site, far):
    far.phones.call_seconds = 1.5
    script = '"$@" send bulletin.txt <&- 2>&1 | grep -q -m 1 Accepted'
    subprocess.run(["sh", "-c", script, "sh", *RELAYD], cwd=site.folder, env=site.env, check=True)
    assert {each["state"] for each in site.json("status", "last")["deliveries"]} == {"delivered"}


@pytest.mark.parametrize(("answer", "status", "mails"), [("n", 2, 0), ("y", 0, 3)])
def test_a_terminal_is_asked_first(site, far, answer, status, mails):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, f"{answer}\n".encode())
    command = [*RELAYD, "send", "bulletin.txt"]
    done = subprocess.run(
        command, cwd=site.folder, env=site.env, stdin=terminal, capture_output=True
    )
    os.close(keyboard), os.close(terminal)
    assert b"Send this exercise now?" in done.stderr
    assert (done.returncode, len(far.mails())) == (status, mails)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "text"),
        (b"A " * MAX_BYTES, "256 kB"),
    ],
    ids=["empty", "binary", "oversize"],
)
def test_what_is_no_bulletin_is_refused_with_status_2(site, far, content, words):
    (site.folder / "bad").write_bytes(content)
    assert words in site.run("send", "bad", status=2).stderr
    assert far.mails() == {}


def test_preview_tells_what_was_understood_and_writes_the_pages(site, far):
    shown = site.json(
        "preview", "-", "--pdf", "f.pdf", "--png", "f.png", input=bulletin(5) + "CÔTE"
    )
    assert (shown["number"], shown["heading"], shown["areas"]["watch"]) == (
        5,
        "WEME40 XXXX 101429",
        ["GREECE"],
    )
    assert shown["text"].rstrip().endswith("COTE")
    assert [each["sequence"] for each in shown["recipients"] if each["sequence"]] == [
        "101",
        "102",
        "103",
    ]
    assert (site.folder / "f.pdf").read_bytes().startswith(b"%PDF")
    assert (site.folder / "f.png").read_bytes().startswith(b"\x89PNG")
    shown = site.run("preview", "-", input="CÔTE").stdout
    assert ["Ô", "O", "1", "1"] in [line.split() for line in shown.splitlines()]
    assert far.smtp.opened == 0


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("00:01:30", datetime(2030, 1, 1, 0, 1, 30)),  # noqa: DTZ001
        ("0:01", datetime(2030, 1, 1, 0, 1)),  # noqa: DTZ001
        ("2029-12-31 9:05", datetime(2029, 12, 31, 9, 5)),  # noqa: DTZ001
        ("2358Z", datetime(2029, 12, 31, 23, 58)),  # noqa: DTZ001
        ("2030-01-01 02:00+02:00", datetime(2030, 1, 1)),  # noqa: DTZ001
        ("2029-12-31 23:00:00 UTC", datetime(2029, 12, 31, 23)),  # noqa: DTZ001
    ],
)
def test_ts0_is_utc_and_a_time_of_day_may_be_yesterdays(monkeypatch, typed, meant):
    monkeypatch.setattr(clock, "now", lambda: datetime(2030, 1, 1, 0, 3, tzinfo=UTC))
    assert send.parse_time(typed, "--ts0") == meant.replace(tzinfo=UTC)


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("sned bulletin.txt", "Did you mean 'send'?"),
        ("--dry-run send bulletin.txt", "relayd send ... --dry-run"),
        ("send relayd.toml", "relayd.toml is relayd's own config"),
        ("send ./recipients.csv", "recipients.csv is relayd's own roster"),
        ("send bulletin.txt --correct=", "--correct: the id is empty"),
        ("send bulletin.txt --ts0 2020-01-01", "--ts0: '2020-01-01' is not a time"),
        ("send bulletin.txt --dry-run --amend last", "a dry run starts with an empty journal"),
        ("preview bulletin.txt --pdf bulletin.txt", "--pdf: bulletin.txt is the bulletin itself"),
    ],
)
def test_a_slip_is_told_with_its_cure_and_sends_nothing(site, far, typed, words):
    assert words in site.run(*typed.split(), status=2).stderr
    assert far.mails() == {}
    assert (site.folder / "bulletin.txt").read_text().startswith("TSUNAMI")


def test_check_finds_what_would_stop_an_engine_and_a_misspelt_country(tmp_path):
    site = Site(tmp_path, roster="country,email\nGreeec,a@centre.example\n")
    config = (tmp_path / "relayd.toml").read_text().replace('"state"', '"bulletin.txt/state"')
    top = 'spool_dir = "$NO_SUCH_NAME/in"\ndatabase = "postgresql://db.example/x?no=1"\n'
    site.write("relayd.toml", top + config)
    told = site.run("check", status=2).stderr
    assert f"state_dir: {tmp_path}/bulletin.txt is a file" in told
    assert "$NO_SUCH_NAME/in names a variable that is not set" in told
    assert "error: database: " in told
    assert "if it means GREECE" in told

"""Whatever can send, sends: a start or a reload with something broken."""

import json
import os
import re
import shutil
import signal
import socket
import stat
import subprocess
from datetime import timedelta

import pytest
import trustme

from relayd import clock
from relayd.stubs.phones import Ring
from tests.channels.samples import CAP
from tests.channels.webhook.test_webhook import SECRET, receiver
from tests.harness import bulletin
from tests.lab import needs
from tests.live import RELAYD, Daemon, Site, wait_for
from tests.peers import roster

MAILBOX = '[[receipts.mailboxes]]\nhost = "127.0.0.1"\nusername = "a"\npassword_file = "gone"\n'
BROKEN = {
    "web": '[web]\ncert_file = "gone.pem"\nkey_file = "gone.key"\n',
    "receipts": MAILBOX,
    "monitoring": '[monitoring]\nheartbeat_url_file = "gone"\n',
    "alarms": '[alarms]\nunreached_after = "soon"\n',
}


@pytest.fixture
def site(tmp_path, far):
    site = Site(tmp_path / "site", far.config(), roster(3))
    site.write("real.txt", bulletin())
    return site


def edit(site, change):
    site.write("relayd.toml", change((site.folder / "relayd.toml").read_text()))


def delivered(sent):
    return [each["channel"] for each in sent["deliveries"] if each["state"] == "delivered"]


def problems(site):
    return json.dumps(site.json("status", status=None)["problems"])


EVERYONE = ["gts", *["fax"] * 3, *["email"] * 3]


def test_parts_that_sending_does_not_need_stop_neither_run_nor_send_but_fail_check(site):
    edit(site, lambda text: text + "".join(BROKEN.values()))
    site.run("check", status=2)
    assert delivered(site.json("send", "bulletin.txt")) == EVERYONE
    with site.daemon():
        assert delivered(site.json("send", "real.txt")) == EVERYONE
        said = problems(site)
    assert [name for name in BROKEN if f'"{name}' not in said] == []


def test_a_port_in_use_and_a_channel_that_cannot_be_built_stop_no_sending(site):
    """Both faults show only after the config has been read."""
    site.write("key.pem", "no key")
    signed = f'{CAP}key_file = "key.pem"\ncertificate = "key.pem"\n'
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        edit(site, lambda text: f"{text}{signed}port = {port}\n")
        with site.daemon() as daemon:
            wait_for(lambda: daemon.log("service_failed"))
            id = site.run("send", "real.txt", "--no-wait").stdout.strip()
            wait_for(lambda: set(EVERYONE) <= set(delivered(site.json("status", id, status=None))))
            assert "cap.key" in problems(site)
            other.close()
            wait_for(lambda: daemon.log("cap_listening"))


def test_a_broken_channel_stops_no_other_and_its_deliveries_wait_for_the_reload(site, far):
    good = (site.folder / "relayd.toml").read_text()
    edit(site, lambda text: text.replace("retry_delay = 0.2", 'retry_delay = "soon"'))
    with site.daemon():
        site.run("send", "real.txt", "--no-wait")
        wait_for(lambda: len(far.mails()) == 3 and far.gts.messages)
        assert "fax.retry_delay" in problems(site) and not far.calls()
        site.write("relayd.toml", good)
        site.run("reload")
        wait_for(lambda: len(far.calls()) == 3)
        assert problems(site) == "[]"


@pytest.mark.parametrize("has_worked", [False, True])
def test_a_text_without_a_heading_goes_out_while_the_gts_is_off(site, far, has_worked):
    good = (site.folder / "relayd.toml").read_text()
    if has_worked:
        with site.daemon():
            pass
    edit(site, lambda text: text.replace('url = "tcp:', 'url = "tpc:'))
    with site.daemon():
        assert "gts.gateways[1]" in problems(site)
        site.run("preview", "real.txt")
        id = site.run("send", "real.txt", "--no-wait").stdout.strip()
        wait_for(lambda: len(delivered(site.json("status", id))) == 6)
        site.write("relayd.toml", good)
        site.run("reload")
        if has_worked:
            (frame,) = wait_for(lambda: far.gts.messages)
            assert b"WEME40 XXXX " in frame
        else:
            assert site.json("status", id)["deliveries"][0]["state"] == "failed"


def test_after_a_refused_reload_and_a_crash_the_last_good_files_send_everything(site, far):
    edit(site, lambda text: text.replace("retry_delay = 0.2", "retry_delay = 1\nattempts = 20"))
    hook = '[[webhook.endpoints]]\nurl = "http://127.0.0.1:1/hush-hush"\nsecret = "aHVzaC1odXNo"\n'
    edit(site, lambda text: text + hook + 'modes = ["test"]\n')
    far.phones.scripts["0100"] = [Ring.BUSY]
    with site.daemon():
        id = site.run("send", "real.txt", "--no-wait").stdout.strip()
        edit(site, lambda text: text + "[[\n")
        site.write("recipients.csv", "")
        assert "nothing has changed" in site.run("reload", status=2).stderr
        site.run("send", "bulletin.txt", "--channel", "email")
    far.phones.scripts.clear()
    with site.daemon():
        wait_for(lambda: delivered(site.json("status", id, status=None)) == EVERYONE)
        assert "last good config" in (said := problems(site)) and "last good roster" in said
    site.write("real.txt", bulletin(2))
    sent = site.json("send", "real.txt", status=None)
    assert set(EVERYONE) <= set(delivered(sent)) and "last good roster" in str(sent["warnings"])


def test_a_reload_that_loses_a_country_or_many_addresses_names_them_until_it_is_confirmed(site):
    rows = [f"Italy,Agency {n},a{n}@agency.example" for n in range(20)]
    whole = "\n".join(["country,institution,email", "Malta,NWC,duty@mt.example", *rows])
    site.write("recipients.csv", whole)
    with site.daemon() as daemon:
        site.write("recipients.csv", whole.rpartition("\n")[0])
        assert "1 removed" in site.run("reload").stdout and problems(site) == "[]"
        site.write("recipients.csv", whole.replace("Malta,NWC,duty@mt.example", ""))
        assert "These are gone completely: Malta" in " ".join(site.run("reload").stderr.split())
        wait_for(lambda: [e for e in daemon.log("alarm") if "duty@mt.example" in e["detail"]])
        assert "Malta" in site.run("check").stderr
        assert "Confirmed" not in site.run("reload").stdout and "Malta" in problems(site)
        site.write("recipients.csv", "\n".join(["country,institution,email", *rows[:5]]))
        site.run("reload")
        wait_for(lambda: [e for e in daemon.log("alarm") if "15 of 21" in e["detail"]])
    with site.daemon():
        assert "15 of 21 addresses" in problems(site) and "a18@agency.example" in problems(site)
        said = site.run("reload", "--confirm-loss").stdout
        assert "Confirmed: messages no longer go to 15 of 21" in said
        assert problems(site) == "[]"


def test_a_config_that_has_lost_its_end_wakes_those_who_had_the_alarms_and_warns_senders(site, far):
    share = site.folder / "share"
    short = (site.folder / "relayd.toml").read_text()
    whole = short.replace("gateways = [", f'gateways = [{{ url = "{share.as_uri()}" }}, ')
    site.write("relayd.toml", whole + '[alarms]\nemails = ["duty@centre.example"]\n')
    with site.daemon():
        pass
    site.write("relayd.toml", short)
    assert "gts file:" in str(site.json("preview", "real.txt")["warnings"])
    with site.daemon():
        wait_for(lambda: far.mails()["duty@centre.example"])
        sent = site.json("send", "real.txt")
    assert "These are gone completely: gts file:" in (said := str(sent["warnings"]))
    assert "the alarm channel" in said and delivered(sent) == EVERYONE


@pytest.mark.parametrize(
    "spoil",
    [
        lambda text: text.partition("[email]")[0] + '[centre]\nname = "A"\n',
        lambda text: text.replace("state_dir", "statedir"),
        lambda text: text.replace('state_dir = "journal"', "") + 'state_dir = "journal"\n',
        None,
    ],
    ids=["cut off before its channels", "state_dir misspelt", "state_dir in a section", "gone"],
)
def test_a_spoilt_config_keeps_its_channels_and_its_journal(site, spoil):
    edit(site, lambda text: f'state_dir = "journal"\n{text}')
    first = site.json("send", "bulletin.txt")
    del site.env["RELAYD_CONFIG"]
    edit(site, spoil) if spoil else (site.folder / "relayd.toml").unlink()
    sent = site.json("send", "real.txt")
    assert delivered(sent) == EVERYONE and "until that is mended" in str(sent["warnings"])
    assert site.json("status", first["id"])["id"] == first["id"]
    site.run("check", status=2)


def test_replacing_a_few_addresses_of_a_small_roster_is_no_loss(site):
    site.run("send", "bulletin.txt")
    site.write("recipients.csv", roster(3).replace("a0@", "b0@").replace("a1@", "b1@"))
    assert "no longer" not in site.run("check").stderr
    site.write("recipients.csv", roster(2))
    assert "2 of 7 addresses" in site.run("check").stderr


def test_a_mistyped_alarm_address_and_a_lost_way_in_are_losses(site, far):
    base = (site.folder / "relayd.toml").read_text()
    relay = '[relay]\nrules = [{ channels = "email" }]\n'
    relay += 'folders = [{ name = "hub", path = "in", headings = "WEME40 YYYY" }]\n'
    alarms = '[alarms]\nemails = ["duty@centre.example"]\n'
    site.write("relayd.toml", f'spool_dir = "spool"\n{base}{alarms}{relay}')
    with site.daemon():
        edit(site, lambda text: text.replace('"hub"', '"renamed"'))
        site.run("reload")
        assert problems(site) == "[]"
        edit(site, lambda text: text.replace('"in"', '"inn"'))
        site.run("reload")
        assert f"no longer come in from the folder {site.folder}/in." in problems(site)
        site.write("relayd.toml", base + alarms.replace("@centre", "@cnetre"))
        site.run("reload")
        wait_for(lambda: far.mails()["duty@centre.example"])
        assert "These are gone completely: the earlier alarm addresses" in problems(site)
        assert f"the folder {site.folder}/in, the folder {site.folder}/spool." in problems(site)


def test_a_state_folder_with_another_name_is_pointed_out(site):
    site.run("send", "bulletin.txt")
    edit(site, lambda text: f'state_dir = "stat"\n{text}')
    assert "stat is new" in site.run("check").stderr
    assert "stat is new" in str(site.json("send", "real.txt")["warnings"])


def test_a_retry_says_so_when_it_cannot_help(site):
    (site.folder / "recipients.csv").unlink()
    id = site.json("send", "real.txt", status=1)["id"]
    assert "--again" in site.run("retry", id, status=1).stderr


def test_a_dropped_terminal_stops_neither_a_send_nor_a_starting_daemon(site, far):
    far.phones.call_seconds = 1
    ours, theirs = os.openpty()
    command = [*RELAYD, "send", "real.txt", "--yes"]
    options = {"stdin": theirs, "stdout": theirs, "stderr": theirs}
    with subprocess.Popen(command, cwd=site.folder, env=site.env, **options) as send:
        os.close(theirs)
        wait_for(far.calls)
        os.close(ours)
        send.send_signal(signal.SIGHUP)
        assert send.wait(100) == 0
    assert delivered(site.json("status", "last")) == EVERYONE

    daemon = Daemon(site, ())
    try:
        wait_for(lambda: (site.folder / "state" / "control.sock").exists())
        daemon.process.send_signal(signal.SIGHUP)
        daemon.wait_until_started()
    finally:
        daemon.kill()


def test_a_state_folder_that_cannot_be_written_stops_no_send(site):
    with site.daemon():
        pass
    state = site.folder / "state"
    for path in (*state.iterdir(), state):
        path.chmod(0o555 if path.is_dir() else 0o444)
    # Root writes anywhere, unless it gives up that right.
    plain = [needs.program("setpriv"), "--bounding-set=-dac_override"] * (os.geteuid() == 0)
    try:
        with site.daemon(prefix=plain):
            assert delivered(site.json("send", "real.txt")) == EVERYONE
            assert "cannot write to" in problems(site)
        check = subprocess.run([*plain, *RELAYD, "check"], env=site.env, capture_output=True)
        assert b"cannot write to" in check.stderr and b"All checks" not in check.stdout
    finally:
        state.chmod(0o755)


def test_a_folder_that_relayd_has_used_is_never_made_anew(tmp_path):
    share = tmp_path / "share"
    gts = f'[gts]\nalert_heading = "WEME40 XXXX"\ngateways = [{{ url = "{share.as_uri()}" }}]\n'
    site = Site(tmp_path / "site", gts)
    site.run("send", "bulletin.txt")
    shutil.rmtree(share)
    assert "create or mount it" in (done := site.run("check")).stderr
    assert "All checks passed" not in done.stdout
    assert "create or mount it" in " ".join(site.run("check", "--probe", status=1).stdout.split())
    with site.daemon() as daemon:
        site.run("send", "bulletin.txt", "--again", "--no-wait")
        wait_for(lambda: daemon.log("route_down"))
        assert not share.exists()
        share.mkdir()
        wait_for(lambda: delivered(site.json("status", "last", status=None)))


def test_check_warns_of_what_will_fail_on_the_night(site):
    old = trustme.CA().issue_cert("centre.example", not_after=clock.now() + timedelta(days=3))
    old.private_key_and_cert_chain_pem.write_to_path(site.folder / "web.pem")
    token = '{ name = "monitor", token_hash = "sha256:' + "0" * 64 + '" }'
    web = f'[web]\ncert_file = "web.pem"\nkey_file = "web.pem"\ntokens = [{token}]\n'
    modem = 'retry_delay = 0.2\nmodems = [{ device = "/dev/ttyUSB0" }]'
    edit(site, lambda text: text.replace("retry_delay = 0.2", modem) + web)
    edit(site, lambda text: f'spool_dir = "/var/tmp/spool"\n{text}')
    site.write("recipients.csv", "institution,sms\nAgency,+12025550111\n")
    done = site.run("check")
    said = " ".join(done.stderr.split())
    expected = (
        "certificate expires",
        "roster is empty",
        "/dev/serial/by-id",
        "placeholders",
        "hides",
    )
    assert [each for each in expected if each not in said] == []
    assert "All checks passed" not in done.stdout


@pytest.mark.peer
def test_install_makes_the_user_the_folders_and_a_unit_that_systemd_accepts(site, tmp_path):
    needs.root("systemd-sysusers")
    analyze, root = needs.program("systemd-analyze"), tmp_path / "root"
    (root / "etc").mkdir(parents=True)
    site.run("install", "--root", root)
    assert "relayd:" in (root / "etc/passwd").read_text()
    assert stat.S_IMODE((root / "var/lib/relayd").stat().st_mode) == 0o2770
    unit = root / "etc/systemd/system/relayd.service"
    assert subprocess.run([analyze, "verify", unit], capture_output=True).returncode == 0

    config = root / "etc/relayd/relayd.toml"
    config.write_text(mine := f'spool_dir = "/var/tmp/spool"\n{config.read_text()}')
    assert "was kept" in site.run("install", "--root", root).stdout and config.read_text() == mine


def test_an_endpoint_whose_secret_is_gone_keeps_its_delivery_until_it_is_mended(site, far):
    with receiver() as hook:
        endpoint = f'[[webhook.endpoints]]\nurl = "{hook.url}"\nsecret_file = "key"\n'
        edit(site, lambda text: text + endpoint)
        site.write("key", SECRET)
        with site.daemon():
            pass
        (site.folder / "key").unlink()
        with site.daemon():
            site.run("send", "real.txt", "--no-wait")
            wait_for(lambda: len(far.mails()) == 3)
            assert not hook.got
            site.write("key", SECRET)
            site.run("reload")
            wait_for(lambda: hook.got)


def test_a_preview_works_while_a_channel_is_broken(site):
    edit(site, lambda text: text.replace("retry_delay = 0.2", 'retry_delay = "soon"'))
    assert "TSUNAMI MESSAGE NUMBER 001" in site.run("preview", "real.txt").stdout


def test_a_broken_webhook_is_owed_alerts_but_no_drill(site):
    endpoint = '[[webhook.endpoints]]\nurl = "http://127.0.0.1:1/"\nsecret_file = "gone"\n'
    edit(site, lambda text: text + endpoint)
    site.write("drill.txt", bulletin(kind="EXERCISE"))
    drill, real = (site.json("send", name, status=None) for name in ("drill.txt", "real.txt"))
    assert [each["channel"] for each in drill["deliveries"]] == delivered(drill) == EVERYONE
    owed = [each["state"] for each in real["deliveries"] if each["channel"] == "webhook"]
    assert owed == ["failed"]


def test_an_endpoint_with_a_mistyped_filter_gets_nothing_at_a_first_start(site):
    with receiver() as siren, receiver() as other:
        for hook, more in ((siren, 'place = ["Malta"]\n'), (other, "")):
            table = f'[[webhook.endpoints]]\nurl = "{hook.url}"\nsecret = "{SECRET}"\n{more}'
            edit(site, lambda text, table=table: text + table)
        sent = site.json("send", "real.txt", status=1)
        assert other.got and not siren.got
    assert "webhook.endpoints[1].place: unknown key" in str(sent["warnings"])


def test_after_a_syntax_error_the_relay_runs_although_a_rule_holds_a_url(site, far):
    relay = '[[relay.folders]]\nname = "hub"\npath = "in"\nheadings = "WEME40 YYYY"\n'
    relay += '[[relay.rules]]\nchannels = "email"\nnote = "See https://cp.example/map?zone=3"\n'
    edit(site, lambda text: text + relay)
    with site.daemon():
        pass
    edit(site, lambda text: text + "[[\n")
    with site.daemon():
        now = clock.now()
        text = re.sub(r"\d{4}Z 10 MAR 2030", f"{now:%H%MZ %d %b %Y}".upper(), bulletin())
        wait_for((site.folder / "in").is_dir)  # its source makes it, just after the start
        site.write("in/watch.txt", f"WEME40 YYYY {now:%d%H%M}\n{text}")
        wait_for(lambda: len(far.mails()) == 3)


def test_a_secret_in_place_of_its_file_is_in_no_reply_log_or_journal(site):
    with site.daemon() as daemon:
        edit(site, lambda text: text + MAILBOX.replace("gone", "hush-hush"))
        edit(site, lambda text: text + '[monitoring]\nheartbeat_url_file = "hush-hush"\n')
        reply = site.run("reload", status=2).stderr
        wait_for(lambda: [e for e in daemon.log("alarm") if "password_file" in e["detail"]])
        assert "password_file" in reply and "heartbeat_url_file" in reply
        assert "hush" not in reply + problems(site) + str(daemon.log())
    stored = [each for each in (site.folder / "state").iterdir() if each.is_file()]
    assert [each for each in stored if b"hush-hush" in each.read_bytes()] == []

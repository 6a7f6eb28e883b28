"""One loader: what a fault switches off, the last good copies, and the loss alarm."""

import json
import os
import stat
import struct
import tempfile
from dataclasses import replace
from pathlib import Path

import pytest
from click.testing import CliRunner

from relayd.cli.check import command as check
from relayd.cli.roster import roster
from relayd.engine.loader import Loader
from relayd.engine.setup import Offline
from relayd.errors import InputError
from relayd.problems import Problems

BASE = """recipients = "recipients.csv"
[email]
from = "tsunami@centre.example"
servers = [{ host = "127.0.0.1", port = 1, security = "none" }]
"""
RELAY = """[[relay.folders]]
name = "hub"
path = "in"
headings = "WEME40 YYYY"
[[relay.rules]]
note = "See https://cp.example/map?zone=3"
"""
ALARMS = '[alarms]\nemails = ["duty@centre.example"]\n'


def endpoint(name, more=""):
    url = f"http://127.0.0.1:1/{name}"
    return f'[[webhook.endpoints]]\nname = "{name}"\nurl = "{url}"\nsecret = "aHVzaA=="\n{more}\n'


def listener(name, port, more=""):
    keys = f'name = "{name}"\nhost = "127.0.0.1"\nport = {port}\npeers = "127.0.0.1"'
    return f'[[relay.listeners]]\n{keys}\nheadings = "WEME40 YYYY"\n{more}\n'


def rows(count, first=0):
    people = (f"Italy,Agency {n},a{n}@agency.example\n" for n in range(first, first + count))
    return "country,institution,email\n" + "".join(people)


class Centre(Offline):
    """A config's folder, with a loader. It stands in for the dispatcher, and sends nothing."""

    def __init__(self, folder):
        self.config, self.roster = folder / "relayd.toml", folder / "recipients.csv"
        self.state = folder / "state"
        self.state.mkdir()
        self.roster.write_text(rows(4))

    def install(self, setup):
        self.setup = setup

    async def start(self, text=None):
        if text is not None:
            self.config.write_text(text)
        self.loader, self.problems = Loader(self.config), Problems()
        await self.loader.read()
        await self.loader.install(self, self.problems)
        await self.loader.review()
        return self.setup

    def said(self):
        return " ".join(each.text for each in self.problems)

    def run(self, command, *arguments):
        return CliRunner().invoke(command, [*map(str, arguments), "--config", self.config])

    def owed(self):
        """Each endpoint that a bulletin is queued for, and whether that delivery fails at once."""
        return {each.address: bool(each.problem) for each in self.setup.targets()}

    def copies(self):
        return [self.state / f"last-good-{name}.json" for name in ("config", "roster")]


@pytest.fixture
def centre(tmp_path, monkeypatch):
    monkeypatch.setattr("relayd.daemon.logs.configure", lambda level: None)
    return Centre(tmp_path)


@pytest.mark.parametrize(
    "text",
    [
        BASE.replace("}]", '}, { host = "127.0.0.1", prot = 2 }]') + '[web]\nport = "any"\n',
        BASE.replace("[email]", "[email]\nreplyto = 1"),
        BASE.replace("recipients.csv", "gone.csv"),
        "state_dir = 5\n" + BASE,
        BASE + "[[\n",
    ],
)
async def test_check_fails_on_the_very_faults_that_an_engine_starts_with(centre, text):
    await centre.start(BASE)
    assert centre.run(check).exit_code == 0
    faults = (await centre.start(text)).faults
    error = centre.run(check).exception
    assert faults and isinstance(error, InputError)
    assert [each for each in faults.values() if each.cause not in str(error)] == []


@pytest.mark.parametrize("typo", ['level = ["watch"]', 'place = ["Malta"]', 'levels = ["wach"]'])
@pytest.mark.parametrize("has_worked", [False, True])
async def test_an_endpoint_with_a_fault_is_off_and_is_still_owed_its_delivery(
    centre, typo, has_worked
):
    if has_worked:
        await centre.start(BASE + endpoint("siren") + endpoint("log"))
    setup = await centre.start(BASE + endpoint("siren", typo) + endpoint("log"))
    assert list(setup.config.webhook.named) == ["log"]
    off = {"siren": False} if has_worked else {"webhook.endpoints[1]": True}
    assert centre.owed() == {"log": False, **off}
    assert "no longer" not in centre.said()

    await centre.start("[[")
    assert "webhook.endpoints[1]" in centre.owed() or "siren" in centre.owed()


async def test_a_key_that_is_meant_for_an_endpoint_switches_the_channel_off(centre):
    setup = await centre.start(f'{BASE}[webhook]\nlevels = ["watch"]\n{endpoint("siren")}')
    assert not setup.channels["webhook"].routes and centre.owed() == {"webhook": True}


async def test_a_misspelt_header_switches_off_only_what_is_below_it(centre):
    misspelt = endpoint("log").replace("endpoints", "endpoint")
    server = '[[email.server]]\nhost = "127.0.0.2"\n'
    setup = await centre.start(BASE + server + endpoint("siren") + misspelt)
    assert len(setup.channels["email"].routes) == len(setup.channels["webhook"].routes) == 1
    assert centre.owed() == {"siren": False, "webhook.endpoint": True}
    centre.copies()[0].unlink()
    centre.copies()[1].unlink()
    assert not (await centre.start(BASE + misspelt)).channels["webhook"].routes
    assert centre.owed() and all(centre.owed().values())


async def test_faulty_servers_and_sources_are_off_and_keep_their_numbers(centre):
    servers = ", ".join(
        f'{{ host = "127.0.0.{n}", {key} = 2 }}' for n, key in enumerate(["x", "port"])
    )
    sources = listener("a", 1, "alow = 1") + listener("b", 2) + listener("c", 0)
    text = BASE.replace("}]", f"}}, {servers}]") + RELAY + sources
    setup = await centre.start(text.replace('path = "in"', 'path = "."'))
    assert [each.port for each in setup.config.email.servers] == [1, 2]
    assert [each.name for each in setup.config.relay.listeners] == ["b"]
    off = ["email.servers[2]", "relay.listeners[1]", "relay.listeners[3]", "relay.folders[1]"]
    assert list(setup.faults) == off


async def test_a_source_that_is_off_hides_no_new_fault_of_the_relay(centre):
    text = BASE + RELAY + listener("a", 0)
    await centre.start(text)
    centre.config.write_text(text + listener("hub", 2))
    with pytest.raises(InputError, match="2 sources are called hub"):
        await centre.loader.reload()


async def test_a_stray_key_in_a_channel_stops_nothing_nor_does_its_last_good_copy(centre):
    setup = await centre.start(BASE + 'replyto = "a@centre.example"\n')
    assert list(setup.faults) == ["email.replyto"] and setup.channels["email"].routes
    assert (await centre.start("[[")).channels["email"].routes


@pytest.mark.parametrize(
    ("old", "new"), [("from", "form"), ("[email]", "[emial]"), ("emails", "email"), ("note", "nte")]
)
async def test_a_section_with_a_fault_in_its_own_keys_is_replaced_by_the_last_good(
    centre, old, new
):
    good = (await centre.start(text := BASE + ALARMS + RELAY)).config
    assert (await centre.start(text.replace(old, new))).config == good
    assert "section, of 20" in centre.said()


async def test_the_last_good_web_section_lets_in_nobody_who_was_removed(centre):
    tokens = [f'{{ name = "{n}", token_hash = "sha256:{n * 64}" }}' for n in "ab"]
    await centre.start(f"{BASE}[web]\ntokens = [{', '.join(tokens)}]\n")
    assert (
        await centre.start(f"{BASE}[web]\nprot = 1\ntokens = [{tokens[0]}]\n")
    ).config.web is None


async def test_unreadable_files_are_replaced_whole(centre):
    good = await centre.start(BASE + RELAY + endpoint("siren"))
    centre.roster.unlink()
    setup = await centre.start("[[")
    assert (setup.config, setup.roster) == (good.config, good.roster)
    assert list(setup.faults) == ["file", "roster"]


@pytest.mark.parametrize(
    ("config", "listed", "folder", "modes"),
    [
        (0o640, 0o640, 0o750, [0o640, 0o640]),
        (0o600, 0o640, 0o750, [0o600, 0o600]),
        (0o640, 0o600, 0o750, [0o640, 0o600]),
        (0o644, 0o644, 0o700, [0o600, 0o600]),
    ],
)
async def test_a_copy_is_no_more_readable_than_its_original(
    open_centre, config, listed, folder, modes
):
    await open_centre.start(BASE)
    open_centre.config.chmod(config)
    open_centre.roster.chmod(listed)
    open_centre.config.parent.chmod(folder)
    await open_centre.start()
    assert [stat.S_IMODE(each.stat().st_mode) for each in open_centre.copies()] == modes


@pytest.fixture
def open_centre():
    """A centre that other users can reach, which they cannot in pytest's own folders."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        Path(folder).chmod(0o755)
        yield Centre(Path(folder))


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")
async def test_a_copy_gets_the_owner_and_group_of_its_original_not_those_of_the_folder(open_centre):
    os.chown(open_centre.state, 0, 60001)
    open_centre.state.chmod(0o2770)
    open_centre.config.write_text(BASE)
    os.chown(open_centre.config, 60002, 60003)
    open_centre.config.chmod(0o640)
    await open_centre.start()
    found = open_centre.copies()[0].stat()
    assert (found.st_uid, found.st_gid, stat.S_IMODE(found.st_mode)) == (60002, 60003, 0o640)


async def test_the_copy_of_a_file_with_an_access_list_is_private(open_centre):
    open_centre.config.write_text(BASE)
    # The owner and one named user may read, and the group may not. The mode then shows 640.
    entries = [(1, 6, 0), (2, 4, 60002), (4, 0, 0), (16, 4, 0), (32, 0, 0)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *each) for each in entries)
    try:
        os.setxattr(open_centre.config, "system.posix_acl_access", acl)
    except OSError:
        pytest.skip("this file system has no access lists")
    await open_centre.start()
    assert stat.S_IMODE(open_centre.copies()[0].stat().st_mode) == 0o600


async def test_the_copies_of_the_released_version_still_open(centre):
    siren = {"name": "siren", "url": None, "secret": None}
    email = {"from": "tsunami@centre.example", "servers": [{"host": "127.0.0.1"}]}
    config = {"recipients": "gone.csv", "email": email, "webhook": {"endpoints": [siren]}}
    others = {"webhook": "siren", "alarm": "duty@centre.example", "intake": "the folder /srv/in"}
    row = {"country": "Italy", "institution": "A", "voice": ["+12025550151", "ext. 12"]}
    stored = {
        "roster": {"contacts": [{"channel": "email", "address": "a@agency.example", **row}]},
        "targets": {
            "contacts": [{"channel": c, "address": a, "problem": ""} for c, a in others.items()]
        },
        "channels": ["email", "webhook"],
    }
    for copy, content in zip(centre.copies(), ({"config": config}, stored), strict=True):
        copy.write_text(json.dumps({"saved": "2026-01-01T00:00:00Z", **content}))
    setup = await centre.start("[[")
    assert setup.channels["email"].routes and centre.owed() == {"siren": False}
    assert list(setup.faults) == ["file", "webhook.endpoints[1]", "roster"]
    listed = [(each.address, bool(each.problem)) for each in setup.roster.contacts]
    assert listed == [("a@agency.example", False), ("+12025550151", False), ("ext. 12", True)]
    assert "Gone: alarm duty@centre.example; the folder /srv/in" in centre.said()


async def test_a_roster_of_which_only_the_telephones_can_be_read_does_not_replace_the_last(centre):
    await centre.start(BASE)
    centre.roster.write_text("country,emial,phone\nItaly,a@b.example,+12025550151")
    setup = await centre.start(BASE)
    assert "roster" in setup.faults and setup.roster.contacts[0].channel == "email"


SFTP = '[gts]\nalert_heading = "WEME40 LTAA"\n[[gts.gateways]]\nurl = "sftp://gts.example/in"\n'


@pytest.mark.parametrize(
    "secret", ["hush", "https://a.example/hush?x=1", "hush" * 2000, r"\u0000hush"]
)
@pytest.mark.parametrize(
    "spoil",
    [
        lambda line: BASE.replace("}]", f'}}, {{ host = "127.0.0.2", password_{line} }}]'),
        lambda line: f'{BASE}[[webhook.endpoints]]\nsecret = "aHVzaA=="\nurl_{line}\n',
        lambda line: f"{BASE}[alarms]\nurls_{line}\n",
        lambda line: f"database_{line}\n{BASE}",
        lambda line: f"{BASE}{SFTP}key_{line}\n",
    ],
    ids=["password", "url", "urls", "database", "key"],
)
async def test_a_secret_typed_in_place_of_its_file_is_never_shown(centre, spoil, secret, capsys):
    await centre.start(BASE)
    centre.config.write_text(spoil(f'file = "{secret}"'))
    with pytest.raises(InputError, match="_file: cannot read") as refusal:
        await centre.loader.reload()
    shown = [refusal.value, centre.said(), centre.run(check).exception]
    setup = await centre.start()
    shown += [centre.said(), setup.warnings, setup.targets(), capsys.readouterr()]
    shown += [each.read_text() for each in centre.copies()]
    assert "hush" not in " ".join(map(str, shown))


WHOLE = BASE + ALARMS + RELAY + listener("socket", 1) + endpoint("siren") + endpoint("log")


@pytest.mark.parametrize(
    ("config", "listed", "words"),
    [
        (WHOLE, rows(91), ""),
        (WHOLE, rows(100, first=9), ""),
        (WHOLE.replace("socket", "other").replace('"siren"', '"horn"'), rows(100), ""),
        (WHOLE.replace('["duty', '["new@centre.example", "duty'), rows(100), ""),
        (WHOLE, rows(100, first=10), "10 of 103 addresses"),
        (WHOLE, rows(100, first=1).replace("Italy", "Malta"), "These are gone completely: Italy"),
        (WHOLE.partition("[[webhook")[0], rows(100), "the webhook channel"),
        (WHOLE.replace(endpoint("log"), ""), rows(100), "webhook log"),
        (WHOLE.replace("duty@", "dutty@"), rows(100), "the earlier alarm addresses"),
        (WHOLE.replace('"in"', '"inn"'), rows(100), "come in from the folder"),
        (WHOLE.replace(listener("socket", 1), ""), rows(100), "come in from socket"),
    ],
    ids=range(11),
)
async def test_what_is_a_loss(centre, config, listed, words):
    centre.roster.write_text(rows(100))
    await centre.start(WHOLE)
    centre.roster.write_text(listed)
    await centre.start(config)
    assert words in centre.said() and bool(words) == bool(centre.said())


async def test_only_a_confirmation_of_the_loss_that_was_shown_ends_its_alarm(centre):
    await centre.start(BASE)
    centre.roster.write_text(rows(3))
    for _ in range(2):
        assert not (await centre.loader.reload())["confirmed"] and "1 of 4" in centre.said()
    centre.roster.write_text(rows(2))
    assert not (await centre.loader.reload(confirm_loss=True))["confirmed"]
    assert "2 of 4" in centre.said() and "2 of 4" in centre.setup.warnings[0]
    reply = await centre.loader.reload(confirm_loss=True)
    assert reply["confirmed"] == ["messages no longer go to 2 of 4 addresses"]
    assert not (centre.said() or centre.setup.warnings or (await centre.start()).warnings)


async def test_a_second_install_gives_the_setup_in_force_with_new_channels(centre):
    await centre.start(BASE + endpoint("siren", "level = 1"))
    centre.config.write_text(BASE + endpoint("siren", "level = 1") + endpoint("log"))
    centre.roster.write_text(rows(5))
    await centre.loader.reload()
    first = centre.setup
    centre.config.unlink()
    centre.roster.unlink()
    await centre.loader.install(centre, centre.problems)
    assert centre.setup.channels["email"] is not first.channels["email"]
    assert replace(centre.setup, channels=first.channels) == first
    assert len(first.roster.contacts) == 5 and centre.setup.channels["webhook"].routes


@pytest.mark.parametrize("encoding", ["cp1253", "cp1251"])
async def test_the_rosters_encoding_can_be_settled(centre, encoding):
    raw = "country,institution,email\nGreece,Αθήνα,a@agency.example\n".encode("cp1253")
    name = "Αθήνα".encode("cp1253").decode(encoding)
    (new := centre.roster.with_name("new.csv")).write_bytes(raw)
    centre.config.write_text(BASE)
    assert name in centre.run(roster, "diff", new, "--encoding", encoding).output

    centre.roster.write_bytes(raw)
    setup = await centre.start(f'recipients_encoding = "{encoding}"\n{BASE}')
    assert setup.roster.contacts[0].institution == name and not setup.roster.warnings
    assert "0 dropped, 0 changed, 0 added" in centre.run(roster, "diff", new).output


def test_an_unknown_encoding_is_refused(centre):
    centre.config.write_text(BASE)
    error = centre.run(roster, "diff", centre.roster, "--encoding", "greeek").exception
    assert "'greeek' is not a text encoding" in str(error)
    centre.config.write_text(f'recipients_encoding = "greeek"\n{BASE}')
    assert "recipients_encoding: 'greeek' is not a text" in str(centre.run(check).exception)

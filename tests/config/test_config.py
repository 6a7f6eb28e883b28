"""The config as people write it, and as they get it wrong."""

from itertools import product

import pytest

from relayd.config.load import load_config
from relayd.errors import InputError
from tests.live import SAMPLES

SAMPLE = (SAMPLES / "relayd.toml").read_text()
MAILBOX = "[[receipts.mailboxes]]           # that of"


def load(folder, text, encoding="utf-8"):
    (folder / "relayd.toml").write_bytes(text.encode(encoding))
    return load_config(folder / "relayd.toml")


@pytest.mark.parametrize(
    ("encoding", "line_end"),
    [
        *product(["utf-8", "utf-8-sig", "utf-16"], ["\n", "\r\n", "\r"]),
        *product(["cp1252"], ["\n", "\r\n"]),
        ("mac-roman", "\r"),  # chardet takes this line end as a sign of an old Mac
    ],
)
def test_any_editor_gives_the_same_config(tmp_path, encoding, line_end):
    text = SAMPLE.replace("NEAM EXAMPLE", "Météo Côtière")
    assert load(tmp_path, text.replace("\n", line_end), encoding) == load(tmp_path, text)


def test_paths_start_at_the_configs_folder_and_secrets_come_from_files(tmp_path, monkeypatch):
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    (tmp_path / "smtp").write_text("hush-hush\n")
    text = SAMPLE.replace("# username", "username", 1)
    config = load(
        tmp_path,
        text.replace(
            '# password_file = "smtp-password"', 'password_file = "$CREDENTIALS_DIRECTORY/smtp"'
        ),
    )
    assert (config.state_dir, config.recipients) == (
        tmp_path / "state",
        tmp_path / "recipients.csv",
    )
    assert config.email.servers[0].password.get_secret_value() == "hush-hush"
    assert "hush" not in repr(config)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("reply_to", "replyto", "email.replyto: unknown key; the nearest known one is 'reply_to'"),
        ("# password_file", "pasword_file", r"email.servers\[1\].pasword_file: .* 'password_file'"),
        ("[fax]", "[faxes]", "faxes: unknown key; the nearest known one is 'fax'"),
        ("sequence_digits = 3", 'spool_dir = "in"', "move it to the top of the file"),
        ("[[email.servers]]", "[email.servers]", r"write \[\[email.servers\]\] with double"),
        ("port = 587", "port = 99999", r"email.servers\[1\].port: should be less"),
        ('"+12025550100"', "12025550100", "fax.station_id: should be text"),
        ('from = "tsunami@centre.example"', "", "email.from: missing"),
        ('"state"', "“state”", "not valid TOML: .*line 5"),
        ("# password_file", "password_file", r"servers\[1\].password_file: cannot read"),
        ("# spool_dir", 'database = "mysql://a:hush@b/c"\n#', "database: write it as postgresql"),
        ("[email]\n", "", r"centre.from: unknown key here; put it under \[email\], or"),
        ("[fax]\n", "", r"servers\[1\].attempts: unknown key here; put it under \[fax\], or"),
        ("[centre]\n", "", r"name: unknown key here; put it under \[centre\] or \[\[products"),
        ("[[fax.servers]]", "", r"modems\[1\].host: .* under \[\[fax.servers\]\], or"),
        ("[[gts.gateways]]", "", r"gts.gateways: missing; add a \[\[gts.gateways\]\] section"),
        ("[[email.servers]]", "[[servers]]", r"servers: .* write it as \[\[email.servers\]\]"),
        (f"{MAILBOX} `from`", "#", r"host: .* or \[\[receipts.mailboxes\]\] or"),
        (f"{MAILBOX} `reply_to`", "#", r"there twice: .* add the \[section\] line"),
        ("emails =", "email =", "alarms.email: unknown key; the nearest known one is 'emails'"),
        ("lines = 8", "lines = 8\nlines = 4", "line 37.* there twice"),
        ('"recipients.csv"', "5", "recipients: should be text"),
        ("retry_delay = 20", 'retry_delay = "20s"', "retry_delay: .* without a unit"),
        ("sequence_digits = 3", 'sequence_digits = "3"', "should be 3 or 5, without quotes"),
        ("[centre]", '[centre]\nregion = "France"', "centre.region: give the ISO code"),
        ("NEAM EXAMPLE", "NEAM\\nEXAMPLE", "centre.name: contains a line break"),
        ("fax.centre.example", "fax.centre.example:4559", r"host: .* port is a separate key"),
    ],
)
def test_a_fault_is_named_by_its_key_with_the_cure(tmp_path, old, new, words):
    with pytest.raises(InputError, match=words) as refusal:
        load(tmp_path, SAMPLE.replace(old, new))
    assert "hush" not in str(refusal.value)


def test_all_faults_are_told_at_once(tmp_path):
    with pytest.raises(InputError) as refusal:
        load(tmp_path, SAMPLE.replace("attempts = 3", "attempts = 0").replace("587", "0"))
    places = [line.split(": ")[1] for line in str(refusal.value).splitlines()]
    assert places == ["email.servers[1].port", "fax.attempts", "alarms.emails"]


RELAY = """
[[relay.folders]]
name = "files"
path = "{}"
headings = ["WE* LTAA"]
[[relay.rules]]
"""


@pytest.mark.parametrize(
    ("spool", "source", "words"),
    [
        (".", "in", "spool_dir: the same as the config's folder"),
        ("", "in", "spool_dir: the same as the config's folder"),
        ("lists/../state", "in", "spool_dir: the same as state_dir"),
        ("lists", "in", "spool_dir: the same as the roster's folder"),
        ("in", "in", r"spool_dir: the same as relay.folders\[1\].path"),
        ("out", "in", r"spool_dir: the same as gts.gateways\[1\].url"),
        ("spool", ".", r"relay.folders\[1\].path: the same as the config's folder"),
    ],
)
def test_a_watched_folder_holds_none_of_our_own_files(tmp_path, spool, source, words):
    def config(spool, source):
        text = SAMPLE.replace('"recipients.csv"', '"lists/recipients.csv"')
        text = text.replace("tcp://gts.centre.example:10040", "file:out")
        return f'spool_dir = "{spool}"\n{text}{RELAY.format(source)}'

    assert load(tmp_path, config("spool", "out")).spool_dir == tmp_path / "spool"
    with pytest.raises(InputError, match=words):
        load(tmp_path, config(spool, source))

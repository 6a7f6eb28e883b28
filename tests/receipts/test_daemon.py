"""Receipts as an operator meets them: in a dry run, and with real Postfix and Dovecot."""

import asyncio
import imaplib
import json
import smtplib
import ssl
from pathlib import Path

import pytest

from relayd.config.locate import dry_state_dir
from relayd.config.mailbox import MailboxSettings
from relayd.journal.store import reading
from tests.lab.mailservers import mailservers
from tests.live import Site, wait_for
from tests.receipts.letters import mail, probe, until, watching

CONFIG = """
state_dir = "state"
recipients = "recipients.csv"
[email]
from = "relayd@example.test"
reply_to = "bob@example.test"
"""


def table(name, values):
    return f"[[{name}]]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in values.items())


def receipts(state_dir):
    with reading(state_dir) as tx:
        events = tx.audit(kind="receipt")
        return sorted((tx.delivery(e.delivery).address, e.data["type"]) for e in events)


def outcomes(site, *options):
    deliveries = site.json("status", "last", *options, status=None)["deliveries"]
    return {each["address"]: (each["state"], bool(each["ts2"])) for each in deliveries}


def test_a_dry_run_answers_and_ack_works_with_and_without_the_daemon(tmp_path):
    names = {
        "FR": "bounce",
        "GR": "reply",
        "IT": "read",
        "PT": "away",
        "ES": "delay",
        "MT": "plain",
    }
    roster = "country,email\n" + "".join(f"{c},{name}@a.example\n" for c, name in names.items())
    server = {"host": "mail.example"}
    config = CONFIG + table("email.servers", server) + table("receipts.mailboxes", server)
    site, state = Site(tmp_path, config, roster), dry_state_dir(tmp_path / "state")
    with site.daemon("--dry-run"):
        site.run("send", "bulletin.txt", "--dry-run", "--no-wait")
        wait_for(lambda: len(receipts(state)) == 5)
        (folder,) = state.rglob("receipts")
        title = site.json("status", "last", "--dry-run", status=None)["title"]
        (folder / "x.eml").write_bytes(mail(sender="plain@a.example", subject=f"Re: {title}"))
        wait_for(lambda: len(receipts(state)) == 6)
        assert site.json("ack", "last", "Espagne", "--dry-run")["addresses"] == ["delay@a.example"]
        assert "the nearest" in site.run("ack", "last", "Peru", "--dry-run", status=2).stderr
    assert "acknowledged by FR" in site.run("ack", "last", "France", "--dry-run").stdout
    assert outcomes(site, "--dry-run") == {
        "bounce@a.example": ("failed", True),
        "away@a.example": ("delivered", False),
        **{f"{n}@a.example": ("delivered", True) for n in ("reply", "read", "delay", "plain")},
    }


@pytest.fixture
def servers():
    with mailservers() as running:
        yield running


def post(servers, to, raw):
    with smtplib.SMTP(servers.host, servers.smtp_port, "client.test") as smtp:
        smtp.sendmail("alice@example.test", to, raw.replace(b"\n", b"\r\n"))


@pytest.mark.peer
def test_postfix_and_dovecot_through_an_outage_that_loses_the_index(tmp_path, servers):
    config = CONFIG + table("email.servers", servers.server())
    config += table("receipts.mailboxes", servers.mailbox("relayd"))
    config += table("receipts.mailboxes", servers.mailbox("bob", "starttls"))
    config += '[gts]\nalert_heading = "WEME40 XXXX"\n'
    config += table("gts.gateways", {"name": "switch", "url": "mailto:switch@example.test"})
    roster = "country,email\nGR,alice@example.test\nIT,nobody@example.test\nFR,late@slow.test\n"
    site, state = Site(tmp_path, config, roster), tmp_path / "state"
    expected = [
        ("alice@example.test", "delivered"),
        ("late@slow.test", "delay"),
        ("nobody@example.test", "bounce"),
        ("switch", "bounce"),
    ]
    with site.daemon() as daemon:
        site.run("send", "bulletin.txt", "--no-wait")
        wait_for(lambda: len(receipts(state)) >= 4)
        assert receipts(state) == expected

        servers.stop()
        wait_for(lambda: daemon.log("mailbox_trouble"))
        for index in (servers.maildirs / "relayd").glob("dovecot*"):
            index.unlink()
        servers.start()
        (got,) = servers.mail("alice")
        answer = {"sender": "alice@example.test", "in_reply_to": got["Message-ID"]}
        post(servers, "relayd@example.test", mail(**answer, auto_submitted="auto-replied"))
        post(servers, got["Reply-To"], mail(**answer))
        expected += [("alice@example.test", "auto_reply"), ("alice@example.test", "reply")]
        wait_for(lambda: len(receipts(state)) >= 6)
        assert daemon.log("mailbox_renumbered")
        assert servers.password not in str(daemon.log())
    assert receipts(state) == sorted(expected)
    assert outcomes(site) == {
        "alice@example.test": ("delivered", True),
        "late@slow.test": ("delivered", False),
        "nobody@example.test": ("failed", False),
        "switch": ("failed", False),
    }
    # A Maildir's file names end with the flags.
    names = [file.name for file in servers.maildirs.glob("relayd/[nc][eu][wr]/*")]
    assert len(names) == 5
    assert not any(name.partition(":2,")[2] for name in names)


@pytest.mark.peer
def test_each_recipient_of_a_batch_keeps_its_own_report_from_postfix(tmp_path, servers):
    config = CONFIG + table("email.servers", servers.server() | {"recipients_per_message": 50})
    config += table("receipts.mailboxes", servers.mailbox("relayd"))
    names = ("alice", "bob", "nobody", "nobody2")
    roster = "country,email\n" + "".join(f"GR,{name}@example.test\n" for name in names)
    site, state = Site(tmp_path, config, roster), tmp_path / "state"
    with site.daemon():
        site.run("send", "bulletin.txt", "--no-wait")
        wait_for(lambda: len(receipts(state)) >= 4)
        (got,) = servers.mail("alice")
        assert ".batch-" in got["Message-ID"]
        answer = mail(sender="alice@example.test", in_reply_to=got["Message-ID"])
        post(servers, "relayd@example.test", answer)
        wait_for(lambda: len(receipts(state)) >= 5)
    assert outcomes(site) == {
        "alice@example.test": ("delivered", True),
        "bob@example.test": ("delivered", False),
        "nobody@example.test": ("failed", False),
        "nobody2@example.test": ("failed", False),
    }


@pytest.mark.peer
async def test_dovecot_logins_folders_and_certificates(tmp_path, servers):
    password = 'pä"ss \\wörd'
    with Path(servers.folder, "users").open("a") as users:
        users.write(f"odd@example.test:{{PLAIN}}{password}\n")
        users.write('quoted@example.test:{PLAIN}a"b \\c\n')

    def settings(user="alice", security="tls", **changes):
        return MailboxSettings(**servers.mailbox(user, security) | changes)

    assert await probe(settings("odd", password=password)) is None
    assert await probe(settings("quoted", password='a"b \\c')) is None
    assert "check username and password" in await probe(settings(password="wrong"))
    assert 'folder "Nowhere" refused' in await probe(settings(folder="Nowhere"))
    assert "check port and security" in await probe(settings(port=servers.imap_port))
    for security in ("tls", "starttls"):
        assert "certificate not trusted" in await probe(settings("alice", security, ca_file=None))

    def fill(body):
        tls = ssl.create_default_context(cafile=servers.ca_file)
        with imaplib.IMAP4_SSL(servers.host, servers.imaps_port, ssl_context=tls) as client:
            client.login("alice@example.test", servers.password)
            client.create(wire := '"Re&AOc-us &- \\"lus\\""')
            assert client.append(wire, None, None, mail(body))[0] == "OK"

    await asyncio.to_thread(fill, large := "a line (\n" * 50_000)
    async with watching(tmp_path, settings(folder='Reçus & "lus"')) as w:
        await until(lambda: w.letters)
        await asyncio.to_thread(fill, "new")
        assert await w.bodies(2) == [large.replace("\n", "\r\n").strip(), "new"]


@pytest.mark.peer
@pytest.mark.parametrize("mechanism", ["xoauth2", "oauthbearer"])
async def test_dovecot_takes_a_token_and_a_revoked_one_is_replaced(tmp_path, mechanism):
    with mailservers(oauth=mechanism) as lab:
        table = lab.mailbox("alice", oauth=True)
        async with watching(tmp_path, MailboxSettings(**table)) as w:
            await asyncio.to_thread(post, lab, "alice@example.test", mail("one"))
            assert await w.bodies(1) == ["one"]
            lab.tokens.revoke()
            await asyncio.to_thread(lab.stop)
            await asyncio.to_thread(lab.start)
            await asyncio.to_thread(post, lab, "alice@example.test", mail("two"))
            assert await w.bodies(2) == ["one", "two"]
        assert len(lab.tokens.issued) == 2
        wrong = table["oauth"] | {"client_secret": "not-the-secret"}
        fault = await probe(MailboxSettings(**table | {"oauth": wrong}))
        assert "invalid_client" in fault
        assert "not-the-secret" not in fault

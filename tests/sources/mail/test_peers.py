"""The mailbox source against real Postfix and Dovecot."""

import smtplib

import pytest

from relayd import clock
from tests.lab.mailservers import mailservers
from tests.relay.kit import MAILBOX, PASS, mail
from tests.sources.kit import arrived, running


@pytest.mark.peer
async def test_mail_through_real_postfix_and_dovecot(tmp_path):
    # As a milter would, Postfix puts its verdict on top: a pass for the provider's envelope alone.
    checks = (
        f"regexp:{{ {{/@provider.example/ PREPEND Authentication-Results: {PASS}}},"
        " {/./ PREPEND Authentication-Results: mx.test; dkim=none} }"
    )
    with mailservers(smtpd_sender_restrictions=f"check_sender_access {checks}") as servers:

        async def post(made, sender="bounces@provider.example"):
            count = len(servers.mail("relayd"))
            with smtplib.SMTP(servers.host, servers.smtp_port) as smtp:
                smtp.send_message(made, sender)
            await servers.wait_for_mail("relayd", count + 1)

        await post(mail("AN OLD WARNING", results=()))
        login = servers.server("tls") | {"port": servers.imaps_port}
        async with running(tmp_path, clock.now(), mailboxes=[MAILBOX | login]) as x:
            await arrived(x, 1)
            await post(mail("A WARNING"), "forger@evil.example")
            theirs = mail("<p>A WARNING</p>", results=(), subtype="html")
            theirs["X-Relayd-Id"] = "20300310-000000-abcdef"
            await post(theirs)
            relayed = next(each for each in await arrived(x, 3) if each.state == "relayed")
            ours = mail("A WARNING, COME BACK", results=())
            ours["X-Relayd-Id"] = relayed.bulletin
            await post(ours)
            assert sorted((each.state, each.reason) for each in await arrived(x, 4)) == [
                ("held", "it was in the mailbox before relayd first looked"),
                ("held", "mx.test reports no DMARC, DKIM or SPF pass for provider.example"),
                ("ignored", "it is our own mail"),
                ("relayed", ""),
            ]
            assert [m.bulletin.text for m in x.r.received("duty@x.example")] == ["A WARNING\n"]
            assert relayed.hops[-1]["at"] == clock.iso(relayed.at)

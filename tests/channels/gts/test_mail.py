import asyncio
import email
from contextlib import asynccontextmanager

import pytest
from aiosmtpd.smtp import SMTP

from relayd.channels.base import Verdict
from relayd.channels.email.settings import EmailSettings
from tests.channels.gts.rig import HEADING, gateway, message
from tests.lab import needs

URL = "mailto:gts@hub.example"


class Mailbox:
    def __init__(self, answer="250 OK"):
        self.answer = answer
        self.received = []

    async def handle_DATA(self, server, session, envelope):
        self.received.append(envelope)
        return self.answer


@asynccontextmanager
async def servers(mailbox, *before):
    listen = asyncio.get_running_loop().create_server
    async with await listen(lambda: SMTP(mailbox, hostname="mail.test"), "127.0.0.1", 0) as server:
        ports = [*before, server.sockets[0].getsockname()[1]]
        tables = [{"host": "127.0.0.1", "port": port, "security": "none"} for port in ports]
        yield EmailSettings(sender="tsunami@centre.example", servers=tables)


@pytest.mark.parametrize(("keys", "subject"), [({}, HEADING), ({"subject": "agreed"}, "agreed")])
async def test_the_second_server_carries_heading_text_and_nnnn(keys, subject):
    mailbox, text = Mailbox(), "ONE\nNNNN\n.\nTWO\nNNNN\n"
    async with servers(mailbox, needs.free_port()) as mail, gateway(URL, mail, **keys) as rig:
        assert all(route.serves(URL) for route in rig.channel.routes)
        assert (await rig.send(route=0)).verdict is Verdict.ROUTE_DOWN
        assert (await rig.send(route=1, text=text)).verdict is Verdict.ACCEPTED
        assert "NN NN" in rig.channel.warnings(message(text))[0]
    [envelope] = mailbox.received
    sent = email.message_from_bytes(envelope.content)
    assert (envelope.rcpt_tos, sent["Subject"]) == (["gts@hub.example"], subject)
    assert sent.get_payload().splitlines() == [HEADING, "ONE", "NN NN", ".", "TWO", "NNNN"]


@pytest.mark.parametrize(
    ("answer", "keys", "verdict"),
    [
        ("451 Later", {}, Verdict.ROUTE_DOWN),
        ("550 5.1.1 Never", {}, Verdict.REFUSED),
        ("550 Never", {}, Verdict.ROUTE_DOWN),  # it may mean us, so it is tried once more
        ("550 5.1.1 Never", {"backup": "mailto:spare@hub.example"}, Verdict.ROUTE_DOWN),
    ],
)
async def test_a_refusal_is_final_only_without_a_backup(answer, keys, verdict):
    async with servers(Mailbox(answer)) as mail, gateway(URL, mail, **keys) as rig:
        outcome = await rig.send()
    assert (outcome.verdict, outcome.detail) == (verdict, answer)

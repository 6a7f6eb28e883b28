"""A mail server on loopback that delivers to nobody.

It also writes bounces and replies. The start of an address chooses which.
"""

import asyncio
import logging
import re
from email.parser import BytesHeaderParser
from email.utils import format_datetime, make_msgid
from functools import partial
from pathlib import Path
from typing import Self

from aiosmtpd.smtp import SMTP, Envelope, Session

from relayd import clock
from relayd.stubs import keep

# At INFO, aiosmtpd logs every command.
logging.getLogger("mail.log").setLevel(logging.ERROR)

_CHOICE = re.compile(r"bounce|delay|reply|away|read(?![a-z])", re.I)
_STATUS = {
    "bounce": "Action: failed\nStatus: 5.1.1\nDiagnostic-Code: smtp; 550 5.1.1 no such user",
    "delay": "Action: delayed\nStatus: 4.2.2\nDiagnostic-Code: smtp; 452 4.2.2 mailbox full",
}
_DISPLAYED = "Disposition: manual-action/MDN-sent-manually; displayed"


class SmtpStub:
    """A mail server on `port`, while it is entered. Writes each mail to `out` as RECIPIENT.eml.

    What some recipients send back (see `answer`) is written to `answers`.
    """

    def __init__(self, out: Path, answers: Path) -> None:
        self._out, self._answers = out, answers

    async def __aenter__(self) -> Self:
        loop = asyncio.get_running_loop()
        talk = partial(SMTP, self, hostname="stub.test", timeout=3600, loop=loop)
        self._server = await loop.create_server(talk, "127.0.0.1", 0, backlog=256)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()

    async def handle_EHLO(
        self, server: SMTP, session: Session, envelope: Envelope, name: str, lines: list[str]
    ) -> list[str]:
        session.host_name = name
        return [*lines[:-1], "250-PIPELINING", lines[-1]]

    async def handle_DATA(self, server: SMTP, session: Session, envelope: Envelope) -> str:
        content = envelope.original_content or b""
        for recipient in envelope.rcpt_tos:
            name = re.sub(r"[^\w@+.-]|^\.", "_", recipient)[:200]
            await asyncio.to_thread(_write, self._out, name, content)
            if back := answer(recipient, content):
                await asyncio.to_thread(_write, self._answers, f"from-{name}", back)
        return "250 2.0.0 kept by the stub"


def _write(folder: Path, name: str, content: bytes) -> None:
    keep(folder, lambda n: f"{name}.eml" if n == 1 else f"{name}.{n}.eml", content)


def answer(recipient: str, content: bytes) -> bytes | None:
    if not (found := _CHOICE.match(recipient)):
        return None
    choice, mail = found[0].lower(), BytesHeaderParser().parsebytes(content)
    sender, final = recipient, f"Final-Recipient: rfc822; {recipient}"
    if choice in _STATUS:
        sender = "MAILER-DAEMON@stub.test"
        fields = f"Reporting-MTA: dns; stub.test\n\n{final}\n{_STATUS[choice]}"
        rest = _report("delivery-status", fields)
    elif choice == "read":
        rest = _report("disposition-notification", f"{final}\n{_DISPLAYED}")
    elif choice == "away":
        rest = "Auto-Submitted: auto-replied\n\nNobody reads this mailbox today.\n"
    else:
        rest = "\nReceived and understood.\n"
    return (
        f"From: {sender}\nSubject: Re: {mail['Subject']}\nDate: {format_datetime(clock.now())}\n"
        f"Message-ID: {make_msgid(domain='stub.test')}\nIn-Reply-To: {mail['Message-ID']}\n{rest}"
    ).encode(errors="replace")


def _report(kind: str, fields: str) -> str:
    return (
        f"MIME-Version: 1.0\nContent-Type: multipart/report; report-type={kind}; boundary=part\n\n"
        "--part\n\nThis report comes from the dry run's mail server.\n"
        f"--part\nContent-Type: message/{kind}\n\n{fields}\n\n--part--\n"
    )

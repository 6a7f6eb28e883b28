"""The stub's bounces and replies in a dry run. The start of an address chooses which."""

import re
from email.parser import BytesHeaderParser
from email.utils import format_datetime, make_msgid

from relayd import clock

_CHOICE = re.compile(r"bounce|delay|reply|away|read(?![a-z])", re.I)
_STATUS = {
    "bounce": "Action: failed\nStatus: 5.1.1\nDiagnostic-Code: smtp; 550 5.1.1 no such user",
    "delay": "Action: delayed\nStatus: 4.2.2\nDiagnostic-Code: smtp; 452 4.2.2 mailbox full",
}
_DISPLAYED = "Disposition: manual-action/MDN-sent-manually; displayed"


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

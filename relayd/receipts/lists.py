"""Recognises a mailing list's refusal of our mail. Pure.

A list takes the mail by SMTP, and refuses it later in an ordinary mail from its manager's address.
"""

import re

from relayd.formats.mime import ADDRESS
from relayd.receipts.replies import MAX_READ, plain

_ROLE = re.compile(r"^owner-|[-+](?:owner|admin|bounces|request|help)(?:\+[^@]*)?(?=@)")
_PROGRAM = re.compile(r"(?:listserv|sympa|majordomo|mailman|listmaster)(?:-\w+)?@")

# These see text in lower-case ASCII.
_REFUSED = re.compile(
    r"\b(?:post(?:ing)?|message|e?-?mail|request)\b.{0,200}?"
    r"\b(?:was|been|is) (?:automatically )?(?:rejected|refused|denied|discarded)"
)
_HELD = re.compile(r"moderat|approv|\bheld\b")
_NOT_ALLOWED = re.compile(
    r"only (?:list )?(?:members|subscribers) (?:may|can|are allowed)|(?:members|subscribers).only"
    r"|(?:limited|restricted) to (?:list )?(?:members|subscribers)|non.?(?:member|subscriber)"
    r"|not (?:allowed|authori[sz]ed|permitted) to (?:post|send|write)|permission to post"
)


def refusing_list(sender: str, subject: str, text: str, sends_back: bool) -> str | None:
    """Return the address of the list that refuses, or None if this mail is no such refusal.

    The address is empty if the mail does not tell it. `sends_back` says that the mail is automatic,
    and has ours attached.
    """
    if _PROGRAM.match(sender):
        domain = sender[sender.index("@") :]
        named = (each for each in ADDRESS.findall(text[:MAX_READ].lower()) if each.endswith(domain))
        address = next((_ROLE.sub("", each) for each in named if not _PROGRAM.match(each)), "")
    elif (address := _ROLE.sub("", sender)) == sender:
        return None
    words = " ".join(plain(f"{subject} {text[:MAX_READ]}").split())
    if _REFUSED.search(words):
        return address
    if _HELD.search(words):  # it may still be passed on
        return None
    # Mailman refuses in this form, whatever the list's language.
    is_returned = sends_back and "-owner@" in sender
    return address if is_returned or _NOT_ALLOWED.search(words) else None

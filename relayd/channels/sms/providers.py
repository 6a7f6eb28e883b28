"""What is known of SMS providers' replies. Several refuse a message under HTTP 200. Pure.

A reply may quote the login, so no word of it is kept: only its kind, and a provider's code.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any


class Refusal(StrEnum):
    CREDIT = "the account has no credit"
    LOGIN = "the login or the account is refused"
    THROTTLED = "too many messages at once"
    NUMBER = "the number is refused"
    OTHER = "the message is refused"


@dataclass(frozen=True)
class Provider:
    """Where a provider's reply has its code, and what the codes mean."""

    path: str  # keys of the JSON, joined by dots; lists are looked through
    yes: str
    refusals: dict[Refusal, str] = field(default_factory=dict)


_VONAGE = Provider(
    "messages.status",
    "0",
    {
        Refusal.CREDIT: "9",
        Refusal.LOGIN: "4 8 11 14 32",
        Refusal.THROTTLED: "1 10",
        Refusal.NUMBER: "6 7 29 33",
    },
)
_BURST = Provider("error.code", "success", {Refusal.CREDIT: "ledger_error"})
_SEVEN = Provider(
    "success", "100", {Refusal.CREDIT: "500", Refusal.LOGIN: "900 902 903", Refusal.NUMBER: "202"}
)
# By the scheme of the Apprise URL.
PROVIDERS = {
    "vonage": _VONAGE,
    "nexmo": _VONAGE,
    "burstsms": _BURST,
    "kudosity": _BURST,
    "seven": _SEVEN,
    "clickatell": Provider("messages.accepted", "true"),
    "clicksend": Provider("data.messages.status", "success"),
    "kavenegar": Provider("return.status", "200"),
    "msg91": Provider("type", "success"),
}
# These refuse by the HTTP status, or Apprise reads their reply itself.
REFUSE_OPENLY = frozenset(
    ["46elks", "atalk", "elks", "msgbird", "plivo", "sinch", "smsc", "sns", "telnyx", "twilio"]
)

# The form fields that a text outside the GSM alphabet needs, and that Apprise does not send.
UNICODE_FIELDS = {
    "vonage": {"type": "unicode"},
    "nexmo": {"type": "unicode"},
    "msgbird": {"datacoding": "unicode"},
    "smsc": {"charset": "utf-8"},
}
# These see for themselves that a text needs Unicode. Any other has to be told in its URL.
DETECT_UNICODE = (frozenset(PROVIDERS) | REFUSE_OPENLY) - {*UNICODE_FIELDS, "msg91"}

_WORDS = {
    Refusal.NUMBER: r"(invalid|bad|unknown|wrong)\W?(\w+\W)?(recipient|destination|number|msisdn)"
    r"|black.?list|opt(ed)?.?out|unsubscribed",
    Refusal.CREDIT: r"(insufficient|not\W?enough|\bno|\blow|out\W?of)(\W(\w+\W)?)?"
    r"(credit|balance|fund)"
    r"|(credit|balance|funds)s?\W(\w+\W)?(exhausted|too low|insufficient|empty)|quota|top.?up",
    Refusal.LOGIN: r"unauthori[sz]ed|auth\w*\W(fail|error)|(access|login)\W(denied|fail)"
    r"|(invalid|bad|wrong|incorrect)\W(\w+\W){0,3}(credential|password|login|user|token|(api)?key)"
    r"|account\W(\w+\W)?(suspend|disabled|barred|blocked|expired|not active)",
    Refusal.THROTTLED: r"throttl|rate.?limit|too many",
}
_FAILURE = re.compile(r"\W*(err(or)?|fail(ed|ure)?|reject(ed)?|refused|denied|invalid|nok|ko)\b")
_XML_FAILURE = re.compile(r"<(status|result)>\s*(err|fail|reject)|<error>\s*[^<\s0]")
_NOTHING = ("", "0", "false", "none", "null", "ok", "success", "no error")


def provider_code(provider: Provider, body: str) -> str | None:
    """Return the reply's first code of failure, else that of success; None if it has no code."""
    # A reply that is only a number is the code itself.
    leaves = _leaves(_json(body))
    codes = [v for path, v in leaves if path == provider.path or (not path and v.isdigit())]
    return next((code for code in codes if code != provider.yes), codes[0] if codes else None)


def refusal(body: str, provider: Provider | None = None, code: str | None = None) -> Refusal:
    """Return the kind of refusal, for a reply that is known to be one."""
    for kind, codes in provider.refusals.items() if provider else ():
        if code in codes.split():
            return kind
    words = body.lower().replace("_", " ")
    return next((kind for kind, each in _WORDS.items() if re.search(each, words)), Refusal.OTHER)


def tells_of_failure(body: str) -> bool:
    """Whether an unknown provider's reply reads as a failure. False does not prove success."""
    if not isinstance(parsed := _json(body), dict | list):
        text = body.lower()
        if _FAILURE.match(text) or _XML_FAILURE.search(text):
            return True
        return refusal(text) is not Refusal.OTHER and not re.match(r"\W*(ok|success|0)\b", text)
    for path, value in _leaves(parsed):
        keys = path.lower().split(".")
        if keys[-1] in ("success", "ok", "accepted", "sent") and value == "false":
            return True
        if keys[-1] in ("status", "result", "type", "state", "code") and (
            _FAILURE.match(value.replace("_", " ")) or refusal(value) is not Refusal.OTHER
        ):
            return True
        if any(key.startswith("err") for key in keys) and value not in _NOTHING:
            return True
    return False


def _json(body: str) -> Any:
    with suppress(ValueError, RecursionError):
        return json.loads(body)
    return None


def _leaves(value: Any, path: tuple[str, ...] = (), depth: int = 0) -> Iterator[tuple[str, str]]:
    if not isinstance(value, dict | list):
        yield ".".join(path), str(value).lower()
    elif depth < 10:
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(each, (*path, key) if isinstance(key, str) else path, depth + 1)

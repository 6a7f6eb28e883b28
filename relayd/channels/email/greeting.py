"""What a mail server's greeting and its reply to EHLO say about it. Pure."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

# Exim accepts an eleventh message on a connection, but leaves it for its next queue run, which
# may be half an hour away (`smtp_accept_queue_per_connection`).
EXIM_MESSAGES = 10
# These show Exim where the administrator has taken its name out of the greeting.
_EXIM_EXTENSIONS = {"pipeconnect", "pipe_connect", "prdr"}
_MAIL_MAX = re.compile(r"\bMAILMAX=([1-9][0-9]{0,5})\b", re.I)  # RFC 9422, 4.1


@dataclass(frozen=True)
class Greeting:
    pipelining: bool = False
    chunking: bool = False
    dsn: bool = False
    most_messages: int | None = None  # on one connection
    suits_batches: bool = False  # whether a batch reaches its recipients sooner than a message each


def read_greeting(banner: str, extensions: Mapping[str, str]) -> Greeting:
    """`extensions` has each keyword of the reply to EHLO in lower case, with its parameters."""
    pipelining = "pipelining" in extensions
    is_exim = "exim" in banner.lower() or not _EXIM_EXTENSIONS.isdisjoint(extensions)
    limits = [int(each) for each in _MAIL_MAX.findall(extensions.get("limits", ""))]
    if is_exim:
        limits.append(EXIM_MESSAGES)
    # These pass a message on to one or two domains at a time, so a dead one delays its whole batch.
    in_turn = is_exim or "sendmail" in banner.lower()
    return Greeting(
        pipelining=pipelining,
        chunking=pipelining and "chunking" in extensions,
        dsn="dsn" in extensions,
        most_messages=min(limits, default=None),
        suits_batches=pipelining and not in_turn,
    )

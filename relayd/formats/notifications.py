"""Reads a WIS2 notification message, and checks data against it (WMO-No. 1060, Vol. II, App. E)."""

import base64
import hashlib
import json
import zlib
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from relayd.bulletin.model import MAX_BYTES
from relayd.errors import InputError

MAX_NOTIFICATION_BYTES = 32 * 1024  # the standard allows 8 kB

_HASHES = ("sha256", "sha384", "sha512", "sha3-256", "sha3-384", "sha3-512", "md5")


@dataclass(frozen=True)
class Notification:
    data_id: str
    pubtime: str
    url: str  # empty if it has only `content`, or announces a deletion
    method: str = ""  # of the hash
    digest: str = ""
    content: bytes = field(default=b"", repr=False)
    deletes: bool = False

    @property
    def key(self) -> str:
        """The data's identity. Unlike the message's `id`, it is the same from every cache."""
        return f"{self.data_id}|{self.pubtime}|{self.digest}"

    def check(self, data: bytes) -> None:
        """Check the data against the announced hash, if there is one. Raises InputError."""
        if not self.digest:
            return
        if self.method not in _HASHES:
            raise InputError(f"its hash is of an unknown kind, {self.method[:20]!r}")
        digest = hashlib.new(self.method.replace("-", "_"), data).digest()
        # The standard asks for Base64, and some centres write hex.
        if self.digest != base64.b64encode(digest).decode() and self.digest.lower() != digest.hex():
            raise InputError("the file does not have the hash that was announced")


def read_notification(payload: bytes) -> Notification:
    """Read a WIS2 notification. Raises InputError."""
    if len(payload) > MAX_NOTIFICATION_BYTES:
        raise InputError(f"the notification is over {MAX_NOTIFICATION_BYTES // 1024} kB")
    try:
        message = _table(json.loads(payload))
    except (ValueError, RecursionError):
        raise InputError("the notification is not JSON") from None
    properties, links = _table(message.get("properties")), message.get("links")
    urls = {
        _text(link, "rel"): _text(link, "href")
        for link in map(_table, reversed(links) if isinstance(links, list) else ())
    }
    integrity = _table(properties.get("integrity"))
    url = urls.get("update") or urls.get("canonical") or ""
    found = Notification(
        data_id=_text(properties, "data_id") or url or _text(message, "id"),
        pubtime=_text(properties, "pubtime"),
        url=url,
        method=_text(integrity, "method").lower(),
        digest=_text(integrity, "value"),
        content=_content(_table(properties.get("content"))),
        deletes="deletion" in urls and not url,
    )
    if not (found.url or found.content or found.deletes):
        raise InputError("the notification has neither a link to data nor content")
    return found


def _content(content: dict[str, Any]) -> bytes:
    """Return the embedded data; empty if it cannot be read, so that the link is used."""
    value, encoding = content.get("value"), _text(content, "encoding").lower()
    with suppress(ValueError, zlib.error):
        if isinstance(value, str) and encoding == "utf-8":
            return value.encode()
        if isinstance(value, str) and encoding == "base64":
            return base64.b64decode(value)
        if isinstance(value, str) and encoding == "gzip":
            unpacker = zlib.decompressobj(zlib.MAX_WBITS | 16)
            data = unpacker.decompress(base64.b64decode(value), MAX_BYTES)
            return data if unpacker.eof else b""
    return b""


def _table(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _text(table: dict[str, Any], key: str) -> str:
    value = table.get(key)
    return value.strip().encode(errors="replace").decode() if isinstance(value, str) else ""

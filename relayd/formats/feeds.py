"""Reads an Atom or RSS feed of CAP alerts, which links to them or embeds them."""

import hashlib
import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from xml.etree.ElementTree import Element, tostring

from relayd.bulletin.cap_document import alerts_in, is_cap, read_time
from relayd.bulletin.safe_xml import name_of, read_xml, text_of, xml_text
from relayd.errors import InputError
from relayd.formats.mime import mail_date

MAX_FEED_BYTES = 8 * 1024 * 1024
MAX_ENTRIES = 5000

_ALERT_TAG = re.compile(r"<(/?)(?:[\w.-]{1,60}:)?alert(?=[\s>])")


@dataclass(frozen=True)
class FeedEntry:
    title: str = ""
    url: str = ""  # of its alert, perhaps relative. Empty if it is embedded, or if there is none
    alert: bytes = field(default=b"", repr=False)
    updated: datetime | None = None
    id: str = ""

    @property
    def key(self) -> str:
        """The entry's identity. It is more than the link, which some feeds use for every alert."""
        parts = self.title, self.url, self.alert, self.updated, self.id
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def read_feed(raw: bytes) -> list[FeedEntry]:
    """Read the entries, oldest first. A single alert is a feed of one. Raises InputError."""
    root = read_xml(raw, MAX_FEED_BYTES)
    if name_of(root) == "alert":
        return [FeedEntry(alert=raw, updated=read_time(text_of(root, "sent")))]
    if name_of(root) not in ("feed", "rss", "RDF"):
        raise InputError("this is neither Atom, RSS nor CAP; check the url")
    elements = [each for each in root.iter() if name_of(each) in ("entry", "item")]
    if len(elements) > MAX_ENTRIES:
        raise InputError(f"the feed has over {MAX_ENTRIES} entries; use one for tsunamis alone")
    written = _as_written(xml_text(raw), alerts_in(root))
    # Feeds put their newest entry on top, which tells the order where dates do not.
    entries = [entry for each in reversed(elements) for entry in _entries(each, written)]
    if all(each.updated for each in entries):
        entries.sort(key=lambda each: str(each.updated))
    return entries


def _as_written(text: str, alerts: list[Element]) -> dict[Element, bytes]:
    """Cut out embedded alerts byte for byte, since a signature covers their prefixes too."""
    tags = list(_ALERT_TAG.finditer(text))
    if [bool(tag[1]) for tag in tags] != [False, True] * len(alerts):
        return {}
    found = {}
    for alert, start, end in zip(alerts, tags[::2], tags[1::2], strict=True):
        raw = f"{text[start.start() : end.end()]}>".encode()
        with suppress(InputError):  # it may rely on a namespace that the feed declares
            if read_xml(raw, MAX_FEED_BYTES).tag == alert.tag:
                found[alert] = raw
    return found


def _entries(entry: Element, written: dict[Element, bytes]) -> list[FeedEntry]:
    title = " ".join(text_of(entry, "title").split())[:200]
    dates = (text_of(entry, name) for name in ("updated", "published", "pubDate", "date"))
    times = (read_time(date) or mail_date(date) for date in dates)
    updated, id = next(filter(None, times), None), text_of(entry, "id")
    alerts = [written.get(each) or tostring(each, "utf-8") for each in alerts_in(entry)]
    escaped = (text_of(entry, name) for name in ("content", "description"))
    alerts = alerts or [each.encode() for each in escaped if is_cap(each)]
    if alerts:
        return [FeedEntry(title, alert=each, updated=updated) for each in alerts]
    return [FeedEntry(title, _link(entry), updated=updated, id=id or text_of(entry, "guid"))]


def _link(entry: Element) -> str:
    """Return the link that says it is CAP; failing that, the likeliest."""
    ranked = []
    for each in entry:
        name, kind = name_of(each), each.get("type", "").lower()
        url = (each.get("href") or each.get("url") or each.get("src") or "").strip()
        if name in ("link", "id", "guid"):
            url = url or (each.text or "").strip()
        if not url or (name in ("id", "guid") and not url.startswith("http")):
            continue
        if name in ("link", "enclosure", "content", "id", "guid"):
            is_cap_file = "cap" in kind or "common-alerting" in kind
            is_xml = url.lower().endswith((".xml", ".cap"))
            is_other = bool(kind) and "xml" not in kind
            ranked.append((not is_cap_file, not is_xml, is_other, name != "link", url[:2000]))
    return min(ranked, key=lambda each: each[:-1])[-1] if ranked else ""

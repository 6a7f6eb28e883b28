"""The Atom and RSS feeds that list the alerts. Pure.

An entry's id and its link are the same URL, because some hubs fetch the one and some the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import format_datetime
from typing import Self
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

from relayd.channels.cap.settings import ATOM, MEDIA_TYPE
from relayd.channels.cap.writer import NAMESPACE, add


@dataclass(frozen=True)
class Entry:
    url: str
    title: str
    summary: str
    sent: datetime

    @classmethod
    def of(cls, url: str, content: bytes) -> Self:
        alert = fromstring(content)

        def texts(path: str) -> list[str]:
            return [each.text or "" for each in alert.iterfind(path, {"": NAMESPACE})]

        (sent,), (title, *others) = texts("sent"), texts("info/headline")
        return cls(
            url, title, "\n".join([title, *others]), datetime.fromisoformat(sent).astimezone(UTC)
        )


def atom(entries: Sequence[Entry], base_url: str, centre_name: str, now: datetime) -> bytes:
    feed = Element("feed", xmlns="http://www.w3.org/2005/Atom")
    add(feed, "id", base_url + ATOM)
    add(feed, "title", _title(centre_name))
    add(feed, "updated", now.isoformat(timespec="seconds"))
    add(SubElement(feed, "author"), "name", centre_name or base_url)
    SubElement(feed, "link", rel="self", href=base_url + ATOM)
    for each in entries:
        entry = SubElement(feed, "entry")
        add(entry, "id", each.url)
        add(entry, "title", each.title)
        add(entry, "updated", each.sent.isoformat())
        add(entry, "summary", each.summary)
        SubElement(entry, "link", rel="alternate", type=MEDIA_TYPE, href=each.url)
    return bytes(tostring(feed, "utf-8", xml_declaration=True))


def rss(entries: Sequence[Entry], base_url: str, centre_name: str, now: datetime) -> bytes:
    feed = Element("rss", version="2.0")
    channel = SubElement(feed, "channel")
    add(channel, "title", _title(centre_name))
    add(channel, "link", base_url)
    add(channel, "description", "Tsunami messages in CAP 1.2, the newest first")
    add(channel, "lastBuildDate", format_datetime(now, usegmt=True))
    for each in entries:
        item = SubElement(channel, "item")
        add(item, "title", each.title)
        add(item, "link", each.url)
        add(item, "description", each.summary)
        add(item, "category", "Geo")
        add(item, "guid", each.url)
        add(item, "pubDate", format_datetime(each.sent, usegmt=True))
    return bytes(tostring(feed, "utf-8", xml_declaration=True))


def _title(centre_name: str) -> str:
    return f"{centre_name}: CAP alerts"

"""What is written for WIS2: a notification, a hand-over to a wis2box, a metadata record. Pure."""

import json
from base64 import b64encode
from dataclasses import dataclass
from datetime import datetime
from hashlib import sha512
from typing import Any
from uuid import NAMESPACE_URL, uuid5

from relayd.bulletin.heading import Heading
from relayd.channels.base import Attachment
from relayd.channels.cap.settings import ATOM, MEDIA_TYPE, CapSettings
from relayd.channels.wis2.settings import Wis2Settings

WIS2BOX_TOPIC = "wis2box/cap/publication"


@dataclass(frozen=True)
class Publication:
    file: Attachment
    sent: datetime
    heading: Heading | None


def notification(
    of: Publication, settings: Wis2Settings, base_url: str, now: datetime
) -> dict[str, Any]:
    """A WIS2 Notification Message. Its id is the same in each attempt, so brokers drop a repeat."""
    url, content = base_url + of.file.name, of.file.content
    gts = {"gts": {"ttaaii": of.heading.ttaaii, "cccc": of.heading.cccc}} if of.heading else {}
    return {
        "id": str(uuid5(NAMESPACE_URL, url)),
        "conformsTo": ["http://wis.wmo.int/spec/wnm/1/conf/core"],
        "type": "Feature",
        # With the epicentre here, a subscriber that filters by area would miss a distant source.
        "geometry": None,
        "properties": {
            "data_id": f"{settings.topic.removeprefix('origin/a/')}/{of.file.name}",
            "metadata_id": settings.dataset,
            "datetime": _time(of.sent),
            "pubtime": _time(now),
            "integrity": {
                "method": "sha512",
                "value": b64encode(sha512(content).digest()).decode(),
            },
            **gts,
        },
        "links": [{"rel": "canonical", "type": MEDIA_TYPE, "href": url, "length": len(content)}],
    }


def hand_over(file: Attachment, settings: Wis2Settings) -> dict[str, Any]:
    data = b64encode(file.content).decode()
    return {"metadata_id": settings.dataset, "filename": file.name, "data": data}


def discovery_record(
    settings: Wis2Settings,
    cap: CapSettings,
    centre_name: str,
    box: tuple[float, float, float, float],
    now: datetime,
) -> dict[str, Any]:
    """A WCMP 2 record. `box` is west, south, east and north."""
    west, south, east, north = box
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    _, _, _, _, _, policy, discipline, *_ = settings.topic.split("/")
    scheme = "https://codes.wmo.int/wis/topic-hierarchy/earth-system-discipline"
    email = {"emails": [{"value": cap.sender}]} if "@" in cap.sender else {}
    feed = {"rel": "data", "type": "application/atom+xml", "href": cap.base_url + ATOM}
    brokers = [
        {
            "rel": "items",
            "type": "application/geo+json",
            "href": f"{each.broker.scheme}://{each.broker}{each.broker.path}",
            "channel": settings.topic,
            "title": "Notifications",
        }
        for each in settings.brokers
    ]
    return {
        "id": settings.dataset,
        "conformsTo": ["http://wis.wmo.int/spec/wcmp/2/conf/core"],
        "type": "Feature",
        "time": {"interval": [f"{now:%Y-%m-%d}", ".."]},
        "geometry": {"type": "Polygon", "coordinates": [ring]},
        "properties": {
            "type": "dataset",
            "title": f"Tsunami alerts of {centre_name}",
            "description": f"The tsunami messages that {centre_name} issues, in CAP 1.2. "
            "Exercises and tests have the CAP status Exercise or Test.",
            "keywords": ["tsunami", "warning", "CAP"],
            "themes": [{"concepts": [{"id": discipline}], "scheme": scheme}],
            "contacts": [{"organization": centre_name, "roles": ["host"], **email}],
            "created": _time(now),
            "wmo:dataPolicy": policy,
        },
        "links": [{**feed, "title": "CAP feed"}, *brokers],
    }


def encoded(document: dict[str, Any]) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def _time(moment: datetime) -> str:
    return f"{moment:%Y-%m-%dT%H:%M:%SZ}"

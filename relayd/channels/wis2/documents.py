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
from relayd.channels.cap.settings import ALERT_NAME, ATOM, MEDIA_TYPE, CapSettings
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
        "id": _id(url),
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


def announced_files(payload: bytes, base_url: str) -> set[str]:
    """Return the names of the alerts that a notification links to, unless relayd has written it."""
    try:
        said = json.loads(payload)
        links = (each for each in said["links"] if each.get("rel") in ("canonical", "update"))
        names = {each["href"].rpartition("/")[2] for each in links}
        return {n for n in names if ALERT_NAME.fullmatch(n) and said["id"] != _id(base_url + n)}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return set()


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
    discipline = settings.topic.split("/")[6]
    scheme = "https://codes.wmo.int/wis/topic-hierarchy/earth-system-discipline"
    email = {"emails": [{"value": cap.sender}]} if "@" in cap.sender else {}
    feed = {"rel": "data", "type": "application/atom+xml", "href": cap.base_url + ATOM}
    licence = {"rel": "license", "type": "text/html", "href": settings.license_url}
    licences = [{**licence, "title": "Licence"}] if settings.license_url else []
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
            "wmo:dataPolicy": settings.policy,
        },
        "links": [{**feed, "title": "CAP feed"}, *brokers, *licences],
    }


def encoded(document: dict[str, Any]) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def _id(url: str) -> str:
    return str(uuid5(NAMESPACE_URL, url))


def _time(moment: datetime) -> str:
    return f"{moment:%Y-%m-%dT%H:%M:%SZ}"

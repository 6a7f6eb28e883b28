"""An invented event, and short ways to read text."""

from datetime import UTC, datetime

from relayd.bulletin.parse import parse
from relayd.events.model import EventMessage, Facts
from relayd.events.states import apply

NOW = datetime(2031, 12, 31, 23, 58, tzinfo=UTC)

WATCH = """\
TSUNAMI MESSAGE NUMBER 001
NEAM EXAMPLE TSUNAMI SERVICE PROVIDER
ISSUED AT 2356Z 31 DEC 2031

... TSUNAMI WATCH ...
THIS ALERT APPLIES TO GREECE ... UNITED KINGDOM

... TSUNAMI ADVISORY ...
THIS ALERT APPLIES TO GREECE ... GUINEA-BISSAU

... TSUNAMI INFORMATION ...
THIS ALERT APPLIES TO MALTA

ORIGIN TIME - 2349Z 31 DEC 2031
COORDINATES - 35.10 NORTH 2.25 WEST
DEPTH - 12 KM
LOCATION - INVENTED SEA
MAGNITUDE - 7.1

GREECE - NORTH QUAY 36.10N 22.50E 2359Z 31 DEC WATCH
UNITED KINGDOM - OFF-SHORE 2 36.00N 5.00W 0020Z 01 JAN WATCH
GREECE - EAST QUAY 37.10N 23.50E 2358Z 31 DEC ADVISORY
GUINEA-BISSAU - OLD PIER 11.80N 15.60W 0410Z 01 JAN ADVISORY
"""


def read(text):
    return parse(text.encode(), NOW)


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def facts(bulletin):
    """All that was understood, without the text's form."""
    names = "mode phase number provider issued_at areas earthquake forecast_points level"
    return {name: getattr(bulletin, name) for name in names.split()}


def stated(bulletin):
    """The statements in one line, in alphabetical order."""
    each = (f"{s.level} {s.status} {', '.join(s.areas)}".strip() for s in bulletin.statements)
    return "; ".join(sorted(each))


def threats(bulletin):
    """Each country's level and first wave, as the event model has them after this one message."""
    states = apply({}, EventMessage("1", 1, at("2031-12-31 23:58"), "", Facts.of(bulletin)))
    return {key: (each.level, each.arrival) for (key, point), each in states.items() if not point}

"""An alert state as JSON. These keys are public."""

from relayd.clock import iso
from relayd.events.model import AlertState
from relayd.replies import PlaceReply


def place_reply(state: AlertState) -> PlaceReply:
    return {
        "country": state.country,
        "point": state.point,
        "level": state.level,
        "state": state.status,
        "arrival": iso(state.arrival),
        "since": iso(state.since),
        "message": state.message,
        "latitude": state.latitude,
        "longitude": state.longitude,
    }

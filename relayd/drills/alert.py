"""Whether a real alert is in force. No drill starts during one."""

from datetime import datetime, timedelta

from relayd.bulletin.model import Phase
from relayd.dispatch.events import load_event
from relayd.errors import InputError
from relayd.journal.queries import alerts_since
from relayd.journal.records import Entry
from relayd.journal.tables import Reader

# An end message may never pass through relayd. Centres write far more often than this.
ALERT_LASTS = timedelta(hours=6)


def standing_alert(tx: Reader, now: datetime) -> Entry | None:
    """The newest recent alert whose event has been neither ended nor cancelled."""
    alerts = alerts_since(tx, now - ALERT_LASTS)
    # In a layout that does not tell events apart, an end can only be about all that went before.
    ends = [each for each in alerts if each.phase in (Phase.END, Phase.CANCELLATION)]
    last_end = max((each.serial for each in ends if each.event is None), default=0)
    for alert in alerts:
        if alert.event is None and alert.serial <= last_end:
            continue
        event = load_event(tx, alert.id)
        if alert.id not in event.withdrawn and not event.is_over:
            return alert
    return None


def refuse_during_alert(tx: Reader, now: datetime) -> None:
    if alert := standing_alert(tx, now):
        raise InputError(
            f"a real alert is in force ({alert.id}, {alert.title}), so no drill goes out; wait "
            f"for its end or cancellation message, or until {when(alert.accepted_at + ALERT_LASTS)}"
        )


def when(time: datetime) -> str:
    """A UTC time, for the operator."""
    return f"{time:%a %Y-%m-%d %H:%M} UTC"

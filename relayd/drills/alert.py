"""Whether a real alert is in force. No drill starts during one."""

from datetime import datetime, timedelta

from relayd.bulletin.model import Phase
from relayd.dispatch.supersede import is_later
from relayd.errors import InputError
from relayd.journal.queries import alerts_since
from relayd.journal.records import Entry
from relayd.journal.tables import Reader

# An end message may never pass through relayd. Centres write far more often than this.
ALERT_LASTS = timedelta(hours=6)


def standing_alert(tx: Reader, now: datetime) -> Entry | None:
    """The newest recent alert whose event has been neither ended nor cancelled."""
    alerts = alerts_since(tx, now - ALERT_LASTS)
    ends = [each for each in alerts if each.phase in (Phase.END, Phase.CANCELLATION)]
    standing = (a for a in alerts if a not in ends and not any(_ends(end, a) for end in ends))
    return next(standing, None)


def refuse_during_alert(tx: Reader, now: datetime) -> None:
    if alert := standing_alert(tx, now):
        raise InputError(
            f"a real alert is in force ({alert.id}, {alert.title}), so no drill goes out; wait "
            f"for its end or cancellation message, or until {when(alert.accepted_at + ALERT_LASTS)}"
        )


def when(time: datetime) -> str:
    """A UTC time, for the operator."""
    return f"{time:%a %Y-%m-%d %H:%M} UTC"


def _ends(end: Entry, alert: Entry) -> bool:
    if end.event is None and alert.event is None:  # a layout that does not tell events apart
        return end.serial > alert.serial
    return is_later(end, alert) or end.corrects == alert.id

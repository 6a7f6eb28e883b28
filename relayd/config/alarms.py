"""The [alarms] section: whom to tell, and after how long."""

from typing import Annotated

from pydantic import AfterValidator, Field

from relayd.channels.pager.settings import MOST_OFFICERS, PagerSettings
from relayd.config.section import Seconds
from relayd.formats.addresses import wire_address

Wait = Annotated[Seconds, Field(le=6 * 3600)]


class AlarmSettings(PagerSettings):
    emails: tuple[Annotated[str, AfterValidator(wire_address)], ...] = Field(
        default=(), max_length=MOST_OFFICERS, description="The addresses that alarms are mailed to."
    )
    route_down_after: Wait = Field(
        default=30, description="Seconds for which a route may be down before the alarm."
    )
    unreached_after: Wait = Field(
        default=120,
        description="Seconds within which a real alert must reach a threatened country.",
    )
    unacknowledged_after: Wait = Field(
        default=600,
        description="Seconds within which a threatened country must acknowledge; 0 for no alarm.",
    )

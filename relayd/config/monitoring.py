"""The `[alarms]` and `[monitoring]` sections: whom to tell of trouble, and how to find it."""

import re
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr, field_validator

from relayd.channels.pager.settings import MOST_OFFICERS, PagerSettings
from relayd.config.section import Seconds, Section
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


class MonitoringSettings(Section):
    probe_interval: Seconds = Field(
        default=300, description="Seconds between probes of the idle routes; 0 for none."
    )
    heartbeat_url: SecretStr | None = Field(
        default=None, description="An outside watcher's URL, requested while relayd is healthy."
    )
    heartbeat_interval: Annotated[Seconds, Field(ge=1)] = Field(
        default=60, description="Seconds between heartbeats."
    )

    @field_validator("probe_interval")
    @classmethod
    def _leaves_routes_in_peace(cls, seconds: float) -> float:
        if 0 < seconds < 1:
            raise ValueError("give at least 1 second, or 0 for no probes")
        return seconds

    @field_validator("heartbeat_url")
    @classmethod
    def _is_a_web_address(cls, url: SecretStr | None) -> SecretStr | None:
        if url is None:
            return None
        text = url.get_secret_value().strip()
        try:
            parts = urlsplit(text)
            usable = parts.hostname and parts.port != 0
        except ValueError:  # its words may quote the secret
            usable = False
        if not usable or not re.fullmatch(r"https?://\S{1,4000}", text, re.IGNORECASE):
            raise ValueError("write one URL without spaces, as https://watcher.example/TOKEN")
        return SecretStr(text)

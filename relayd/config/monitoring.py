"""The `[monitoring]` section: probes of idle routes, and the heartbeat."""

import re
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator

from relayd.config.section import Seconds, Section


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

"""The `[alarms]` and `[monitoring]` sections: whom to tell of trouble, and how to find it."""

import re
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr, field_validator, model_validator

from relayd.channels.pager.settings import MOST_OFFICERS, PagerSettings, PagerUrls
from relayd.config.section import BadKeyError, Line, Seconds, Section
from relayd.formats.addresses import wire_address

Wait = Annotated[Seconds, Field(le=6 * 3600)]
MOST_NUMBERS = 8  # of one person
MOST_PEOPLE = 10  # after the duty officer


def _telephone_number(typed: str) -> str:
    from relayd.formats.numbers import read_number

    if not re.fullmatch(r"\+[\d ().-]{1,40}", typed):
        raise ValueError('write one number with + and its country code, such as "+12025550100"')
    return read_number(typed, None, "").e164


class AlarmAddresses(PagerUrls):
    """The ways to tell one person of an alarm."""

    emails: tuple[Annotated[str, AfterValidator(wire_address)], ...] = Field(
        default=(), max_length=MOST_OFFICERS, description="The addresses that alarms are mailed to."
    )
    voice: tuple[Annotated[str, AfterValidator(_telephone_number)], ...] = Field(
        default=(),
        max_length=MOST_NUMBERS,
        description="The telephone numbers that relayd rings about an alarm. This needs a "
        "`[voice]` section.",
    )


class NextPerson(AlarmAddresses):
    """Somebody who is told of an alarm that those before have not taken."""

    name: Annotated[Line, Field(max_length=60)] = Field(
        default="", description="The name that goes on the record when this person presses 1."
    )

    @model_validator(mode="after")
    def _can_be_told(self) -> Self:
        if not (self.emails or self.urls or self.voice):
            raise ValueError("this person has no address; give emails, urls or voice")
        return self


class AlarmSettings(PagerSettings, AlarmAddresses):
    escalation: tuple[NextPerson, ...] = Field(
        default=(),
        max_length=MOST_PEOPLE,
        description="The people who are told next, in order, while nobody takes an alarm.",
    )
    repeat_after: Wait = Field(
        default=180,
        description="If nobody has taken an alarm after this many seconds, relayd sends it again, "
        "and also to the next person. With 0, it sends each alarm only once.",
    )
    remind_after: Wait = Field(
        default=0,
        description="If a threatened recipient has not acknowledged after this many seconds, it "
        "gets one reminder by email and SMS. With 0, relayd sends no reminder.",
    )
    route_down_after: Wait = Field(
        default=30,
        description="relayd raises an alarm when a route has been down for this many seconds.",
    )
    unreached_after: Wait = Field(
        default=120,
        description="relayd raises an alarm if a real alert has not reached a threatened recipient "
        "after this many seconds.",
    )
    unacknowledged_after: Wait = Field(
        default=600,
        description="relayd raises an alarm if a threatened recipient has not acknowledged after "
        "this many seconds. With 0, there is no such alarm.",
    )

    @property
    def people(self) -> tuple[AlarmAddresses, ...]:
        """The duty officer, and then those who are told next."""
        return self, *self.escalation

    @field_validator("repeat_after")
    @classmethod
    def _leaves_time_to_take_it(cls, seconds: float) -> float:
        if 0 < seconds < 1:
            raise ValueError("give at least 1 second, or 0 to send each alarm only once")
        return seconds

    @model_validator(mode="after")
    def _reaches_the_next_person(self) -> Self:
        if self.escalation and not self.repeat_after:
            cure = "with 0, nobody in [[alarms.escalation]] is ever told; give the seconds to wait"
            raise BadKeyError(("repeat_after",), cure)
        return self


class MonitoringSettings(Section):
    probe_interval: Seconds = Field(
        default=300,
        description="The seconds between two probes of the idle routes. With 0, relayd makes no "
        "probes.",
    )
    heartbeat_url: SecretStr | None = Field(
        default=None,
        description="The URL of an outside service that watches relayd. relayd requests it "
        "regularly while it is healthy.",
    )
    heartbeat_interval: Annotated[Seconds, Field(ge=1)] = Field(
        default=60, description="The seconds between two requests to `heartbeat_url`."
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

"""The `[wis2]` section."""

import re
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from relayd.bulletin.heading import Heading
from relayd.channels.spec import by_name
from relayd.config.broker import BrokerSection
from relayd.config.section import Line, Seconds, Section
from relayd.formats.addresses import web_url

WARNINGS = "weather/advisories-warnings"
_TOPIC = re.compile(r"origin/a/wis2/([a-z0-9_-]+)/data/(core|recommended)((?:/[a-z0-9_.-]+)+)")


class BrokerSettings(BrokerSection):
    name: Line = Field(
        "", description="The name that reports use for it. By default, this is its host."
    )
    wis2box: bool = Field(
        False,
        description="If true, this is the broker of a wis2box. relayd hands over the file, and the "
        "wis2box announces it.",
    )

    # Not so for a broker that relayd reads: there ca_file also serves the downloads.
    @model_validator(mode="after")
    def _ca_file_has_a_use(self) -> Self:
        if self.ca_file and not self.broker.secure:
            raise ValueError("ca_file is of no use without TLS; write the url as mqtts://")
        return self


class Wis2Settings(Section):
    topic: Line = Field(
        description=f"The topic, such as `origin/a/wis2/CENTRE-ID/data/core/{WARNINGS}`."
    )
    metadata_id: Line = Field(
        "",
        description="The id of the dataset. By default, it is "
        "`urn:wmo:md:CENTRE-ID:tsunami-alerts`.",
    )
    license_url: Line = Field(
        "",
        description="The URL of the licence. The discovery record needs it if the topic has "
        "`recommended`.",
    )
    cap_heading: Line = Field(
        "",
        description="The heading under which WMO's gateways put the CAP file on the GTS, as "
        '"TTAAii CCCC".',
    )
    gts_heading: bool = Field(
        True,
        description="If true, each notification names `cap_heading`. If you write `true` yourself "
        "and give no `cap_heading`, it names the heading of the text.",
    )
    announce_timeout: Annotated[Seconds, Field(gt=0, le=120)] = Field(
        10,
        description="The seconds that relayd waits in each attempt for a wis2box to announce the "
        "file.",
    )
    attempts: int = Field(10, ge=1, le=100, description="The most attempts for each broker.")
    retry_delay: Seconds = Field(
        1,
        description="The seconds before the second attempt. The wait then doubles each time, up to "
        "30 seconds.",
    )
    brokers: tuple[BrokerSettings, ...] = Field(min_length=1, max_length=20)

    @property
    def named(self) -> dict[str, BrokerSettings]:
        return by_name((e.name, str(e.broker), str(e.wis2box), e) for e in self.brokers)

    @property
    def centre_id(self) -> str:
        return self.topic.split("/")[3]

    @property
    def dataset(self) -> str:
        return self.metadata_id or f"urn:wmo:md:{self.centre_id}:tsunami-alerts"

    @property
    def policy(self) -> str:
        """WMO's data policy: core or recommended."""
        return self.topic.split("/")[5]

    @property
    def names_text_heading(self) -> bool:
        """Whether the centre has asked for its text's heading. A default must not ask for that."""
        return self.gts_heading and "gts_heading" in self.model_fields_set and not self.cap_heading

    @field_validator("license_url")
    @classmethod
    def _is_a_link(cls, text: str) -> str:
        if text and ((url := web_url(text)).user or url.password):
            raise ValueError("it is published, so it must not contain a login")
        return text

    @field_validator("cap_heading")
    @classmethod
    def _is_a_designator(cls, text: str) -> str:
        text = " ".join(text.upper().split())
        heading = Heading.parse(f"{text} 010000")
        if text and not (heading and len(heading.ttaaii) == 6 and len(text.split()) == 2):
            raise ValueError('write it as "TTAAii CCCC" without a time')
        return text

    @field_validator("topic")
    @classmethod
    def _is_a_wis2_topic(cls, topic: str) -> str:
        if not _TOPIC.fullmatch(topic):
            raise ValueError(f"write origin/a/wis2/CENTRE-ID/data/core/{WARNINGS}, in lower case")
        return topic

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if any(each.wis2box for each in self.named.values()) and not self.metadata_id:
            raise ValueError("metadata_id: missing; give the id that the wis2box has for the data")
        return self

"""The whole config. A channel or service without a section is off."""

import os
import re
import socket
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self, cast

from pydantic import (
    Field,
    SecretStr,
    ValidationInfo,
    create_model,
    field_validator,
    model_validator,
)

from relayd.channels.registry import SPECS
from relayd.channels.spec import ChannelSpec, Settings
from relayd.config.drafting import DraftingSettings
from relayd.config.locate import DEFAULT_STATE_DIR
from relayd.config.mailbox import ReceiptsSettings
from relayd.config.monitoring import AlarmSettings, MonitoringSettings
from relayd.config.products import Products
from relayd.config.relay import RelaySettings
from relayd.config.section import BadKeyError, ConfigPath, Line, Location, Seconds, Section
from relayd.config.tests import TestsSettings
from relayd.config.web import WebSettings
from relayd.errors import InputError


class CentreSettings(Section):
    name: Line = Field(
        "TSUNAMI WARNING CENTRE",
        description="The name of your centre. It stands on every fax, and voice calls say it.",
    )
    region: str | None = Field(
        None,
        description='The ISO code of your country, such as "GR". A number in the roster that has '
        "no + belongs to this country.",
    )
    recipients: Literal["countries", "institutions"] | None = Field(
        None,
        description='Whether relayd must reach "countries" or "institutions". By default, each '
        "country counts as one recipient. But if one country has most of the roster's "
        "institutions, each of those counts as one.",
    )
    forecast_points: ConfigPath | None = Field(
        None, description="A table of the providers' forecast points on the centre's own coasts."
    )

    @field_validator("region")
    @classmethod
    def _is_a_code(cls, region: str | None) -> str | None:
        if region is not None and not re.fullmatch("[A-Za-z]{2}", region):
            raise ValueError('give the ISO code of two letters, such as "GR"')
        return region


class Config(Section):
    """The keys that belong to no channel. `config_class` adds a section for each channel."""

    state_dir: ConfigPath = Field(
        Path(DEFAULT_STATE_DIR),
        validate_default=True,
        description="The folder of the journal and the control socket.",
    )
    recipients: ConfigPath | None = Field(
        None, description="The file of the roster, which lists the recipients."
    )
    recipients_encoding: Line | None = Field(
        None,
        description='The encoding of a CSV roster, such as "cp1253". If you leave it out, relayd '
        "guesses.",
    )
    spool_dir: ConfigPath | None = Field(
        None, description="The spool. relayd sends each file that is put into this folder."
    )
    expire_after: Annotated[Seconds, Field(gt=0)] = Field(
        3600,
        description="relayd gives up a delivery that has not gone out after this many seconds.",
    )
    database: SecretStr | None = Field(
        None,
        description="The `postgresql://` URL of a database through which several hosts share one "
        "journal.",
    )
    host_name: Line = Field(
        default_factory=socket.gethostname,
        description="The name of this host in the journal. By default, it is the system's host "
        "name.",
    )
    centre: CentreSettings = CentreSettings()
    receipts: ReceiptsSettings | None = None
    relay: RelaySettings | None = None
    alarms: AlarmSettings | None = None
    web: WebSettings | None = None
    monitoring: MonitoringSettings = MonitoringSettings()
    tests: TestsSettings = TestsSettings()
    drafting: DraftingSettings = DraftingSettings()
    products: Products = Field((), description="The centre's own series, each with its audience.")

    def of(self, spec: ChannelSpec[Settings]) -> Settings | None:
        """Return a channel's settings, or None if it is off."""
        settings: Settings | None = getattr(self, spec.key, None)
        return None if settings and spec.targets and not spec.targets(settings) else settings

    @property
    def channels(self) -> dict[str, Any]:
        """The settings of the channels that are on, by name."""
        return {name: found for name, spec in SPECS.items() if (found := self.of(spec))}

    @field_validator("recipients_encoding")
    @classmethod
    def _is_an_encoding(cls, name: str | None) -> str | None:
        from relayd.bulletin.decode import known_encoding

        try:
            return None if name is None else known_encoding(name)
        except InputError as error:
            raise ValueError(str(error)) from None

    @field_validator("database")
    @classmethod
    def _is_postgresql(cls, url: SecretStr | None) -> SecretStr | None:
        if url and not url.get_secret_value().startswith(("postgresql://", "postgres://")):
            raise ValueError("write it as postgresql://USER@HOST/NAME, or leave it out for SQLite")
        return url

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        for place, person in enumerate(self.alarms.people if self.alarms else ()):
            table: Location = ("alarms", "escalation", place - 1) if place else ("alarms",)
            if person.emails and "email" not in self.channels:
                cure = "sending them takes an [email] section; add or mend it"
                raise BadKeyError((*table, "emails"), cure)
            if person.voice and "voice" not in self.channels:
                cure = "ringing them takes a [voice] section; add or mend it"
                raise BadKeyError((*table, "voice"), cure)
        return self

    @model_validator(mode="after")
    def _watched_folders_stand_alone(self, info: ValidationInfo) -> Self:
        """Refuse a watched folder that has another use: its files would be sent, and moved."""
        used = {
            "state_dir": self.state_dir,
            "the config's folder": (info.context or {}).get("folder"),
            "the roster's folder": self.recipients.parent if self.recipients else None,
        }
        for number, source in enumerate(self.relay.folders if self.relay else ()):
            _keep_apart(("relay", "folders", number, "path"), source.path, used)
            used[f"relay.folders[{number + 1}].path"] = source.path
        for name, settings in self.channels.items():
            used |= {f"{name}.{key}": path for key, path in SPECS[name].folders(settings).items()}
        if self.spool_dir:
            _keep_apart(("spool_dir",), self.spool_dir, used)
        return self


def config_class() -> type[Config]:
    """Return the model of a whole config file, with the channels that are installed."""
    return _with_sections(tuple(SPECS.values()))


@cache
def _with_sections(specs: tuple[ChannelSpec[Any], ...]) -> type[Config]:
    sections: dict[str, Any] = {
        spec.key: (spec.settings | None, None)
        for spec in sorted(specs, key=lambda spec: spec.key)
        if spec.key not in Config.model_fields
    }
    bases: Any = Config, create_model("Channels", __base__=Section, **sections)
    return cast(type[Config], create_model("Config", __base__=bases))  # channels' keys come first


def _keep_apart(key: Location, folder: Path, used: dict[str, Path | None]) -> None:
    for name, other in used.items():
        if other and os.path.realpath(other) == os.path.realpath(folder):
            raise BadKeyError(
                key,
                f"the same as {name}, whose files would be taken for bulletins; "
                "give it a folder of its own",
            )

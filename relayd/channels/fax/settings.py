"""The `[fax]` section: who we are, how numbers are dialled, and the lines to dial on."""

from collections import Counter
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from relayd.channels.fax.modem.settings import ModemSettings
from relayd.config.section import Host, Line, Port, Seconds, Section

TextSize = Literal["small", "normal", "large"]
_DIALLABLE = set("0123456789*#,Ww")


class FaxServerSettings(Section):
    """A HylaFAX server."""

    host: Host = Field(description="The server's name or address.")
    port: Port = Field(4559, description="The port that hfaxd listens on.")
    lines: int = Field(1, ge=1, le=256, description="How many calls the server can make at once.")
    username: Annotated[Line, Field(min_length=1)] = Field(
        "relayd", description="The user that relayd logs in as."
    )
    password: SecretStr | None = Field(None, description="The user's password, if it has one.")
    name: Line = Field(
        "", description="The name of this server in reports. By default, it is HOST:PORT."
    )

    @model_validator(mode="before")
    @classmethod
    def _name_after_address(cls, table: Any) -> Any:
        if isinstance(table, dict) and not str(table.get("name", "")).strip():
            port = table.get("port", cls.model_fields["port"].default)
            return {**table, "name": f"{str(table.get('host', '')).strip()}:{port}"}
        return table

    @field_validator("password")
    @classmethod
    def _one_line(cls, password: SecretStr | None) -> SecretStr | None:
        if password and not password.get_secret_value().isprintable():
            raise ValueError("contains a line break or control character; give the password alone")
        return password


class FaxSettings(Section):
    station_id: str = Field(
        "", description="The centre's fax number, which the receiving machine shows as the sender."
    )
    attempts: int = Field(
        3,
        ge=1,
        le=20,
        description="The most calls that relayd makes to one number for one message.",
    )
    retry_delay: Seconds = Field(20, description="The seconds before relayd calls a number again.")
    order: Literal["threat", "alphabetical"] = Field(
        "threat",
        description='With "threat", relayd calls the threatened countries first. Otherwise it '
        "calls all countries in the order of their names.",
    )
    dial_prefix: str = Field(
        "", description='The digits that get an outside line, such as "0,". A comma makes a pause.'
    )
    international_prefix: str = Field(
        "00", description='What is dialled in place of the "+" of a foreign number.'
    )
    country_code: int | None = Field(
        None,
        description="The calling code of the country that your lines are in, such as 30. relayd "
        "dials that country's numbers in their national form.",
    )
    text_size: TextSize = Field(
        "normal", description="The size of the print. Smaller print makes the calls shorter."
    )
    ascii: bool = Field(
        True,
        description="If true, relayd changes the text to plain ASCII letters. If false, it keeps "
        "Greek and accented letters.",
    )
    modems: tuple[ModemSettings, ...] = Field((), description="Fax modems, one for each line.")
    servers: tuple[FaxServerSettings, ...] = Field((), description="HylaFAX servers.")

    @field_validator("station_id")
    @classmethod
    def _fits_a_fax_frame(cls, text: str) -> str:
        if len(text) > 20 or not (text.isascii() and text.isprintable()) or '"' in text:
            raise ValueError(
                "a fax id is at most 20 ASCII characters, without quotes; write it as +12025550100"
            )
        return text

    @field_validator("dial_prefix", "international_prefix")
    @classmethod
    def _can_be_dialled(cls, text: str) -> str:
        # A "+" leaves the choice of prefix to the exchange, or to HylaFAX's dial rules.
        if len(text) > 32 or not (text == "+" or set(text) <= _DIALLABLE):
            raise ValueError(
                'use up to 32 of: digits, "*", "#", "," (pause) and "W" (wait for a dial tone)'
            )
        return text

    @field_validator("country_code")
    @classmethod
    def _is_a_calling_code(cls, code: int | None) -> int | None:
        if code is not None:
            from phonenumbers import COUNTRY_CODE_TO_REGION_CODE

            if code not in COUNTRY_CODE_TO_REGION_CODE:
                raise ValueError(f"no country has the calling code {code}; for +30 write 30")
        return code

    @model_validator(mode="after")
    def _has_distinct_routes(self) -> Self:
        names = [modem.name for modem in self.modems] + [server.name for server in self.servers]
        if not names:
            raise ValueError("no line to dial on; add [[fax.modems]] or [[fax.servers]]")
        for name, count in Counter(names).items():
            if count > 1:
                raise ValueError(f'{count} routes are called "{name}"; remove or rename one')
        for device, count in Counter(modem.device for modem in self.modems).items():
            if count > 1:
                raise ValueError(f"{device} is listed {count} times; a modem is one line, keep one")
        return self

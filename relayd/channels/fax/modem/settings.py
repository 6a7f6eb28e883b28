"""`[[fax.modems]]`: one line behind a fax modem, and the defaults for known families of modem.

The families' quirks are those of HylaFAX's modem prototypes. None was seen on hardware.
"""

import re
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import Field, ValidationInfo, field_validator, model_validator

from relayd.config.section import ConfigPath, Line, Section, resolve

DEVICE_SERVER = "rfc2217://"


class ModemSettings(Section):
    device: Annotated[Line, Field(min_length=1)] = Field(
        description="The modem's serial port, or rfc2217://HOST:PORT for one on a device server."
    )
    name: Line = Field(
        default="",
        description="The name of this line in logs and reports. By default, it is the device.",
    )
    baud: Literal[19200, 38400, 57600, 115200, 230400] = Field(
        default=19200,
        description="The speed of the serial port. This is not the speed of the call.",
    )
    fax_class: Literal["auto", "1", "2", "2.0"] = Field(
        default="auto",
        description='The modem\'s command set. With "auto", relayd asks the modem, and prefers '
        "Class 1, then 2.0, then 2.",
    )
    flow_control: Literal["xonxoff", "rtscts"] = Field(
        default="xonxoff",
        description='"xonxoff" or "rtscts". If you leave it out, relayd chooses "rtscts" for a '
        "family of modems that needs it.",
    )
    init: tuple[Line, ...] = Field(
        default=(),
        max_length=20,
        description='Extra commands to send after each reset, such as ["ATM0", "ATX3"].',
    )
    lock_dir: ConfigPath = Field(
        default=Path("/var/lock"),
        description="The folder for the UUCP lock file, which keeps other programs off the port.",
    )
    dial_prefix: str | None = Field(
        default=None, description="This replaces `fax.dial_prefix` on this line."
    )
    max_rate: Literal[2400, 4800, 7200, 9600, 12000, 14400] = Field(
        default=14400,
        description="The highest speed that relayd tries, in bit/s. Lower it on a poor line.",
    )
    ecm: bool = Field(
        default=True,
        description="If true, relayd uses error correction where the modem and the other machine "
        "both have it.",
    )
    jbig: bool = Field(
        default=True,
        description="If true, a Class 1 modem sends JBIG where the other machine offers it. JBIG "
        "is the shortest coding.",
    )
    fax_init: Annotated[tuple[Line, ...], Field(max_length=20)] | None = Field(
        default=None,
        description="The commands that relayd sends after AT+FCLASS, and so also after each call. "
        "By default, they are those of the modem's family.",
    )
    use_frs: bool | None = Field(
        default=None,
        description="If true, the modem itself waits for silence (AT+FRS). This is the default, "
        "unless the modem's family cannot do it.",
    )
    use_fts: bool | None = Field(
        default=None,
        description="If true, the modem itself times its pauses (AT+FTS). This is the default, "
        "unless the modem's family cannot do it.",
    )
    connect_delay_ms: Annotated[int, Field(ge=0, le=1000)] | None = Field(
        default=None,
        description="The milliseconds between the modem's CONNECT and the data of a page. The "
        "default is 0, unless the modem's family needs more.",
    )
    lead_in_ms: Annotated[int, Field(ge=0, le=200)] | None = Field(
        default=None,
        description="The milliseconds for which relayd sends 1 bits before each training and each "
        "ECM block. The default is 0, or 40 after a call to that number has failed.",
    )

    @property
    def remote(self) -> bool:
        return self.device.startswith(DEVICE_SERVER)

    @model_validator(mode="before")
    @classmethod
    def _name_after_device(cls, table: Any) -> Any:
        if isinstance(table, dict) and not table.get("name"):
            device = table.get("device")
            if isinstance(device, str):
                return {**table, "name": device}
        return table

    @field_validator("device")
    @classmethod
    def _locate(cls, device: str, info: ValidationInfo) -> str:
        if "://" not in device:
            return str(resolve(Path(device), info))
        try:
            url = urlsplit(device)
            if url.scheme == "rfc2217" and url.hostname and url.port and "@" not in url.netloc:
                return DEVICE_SERVER + device.partition("://")[2]
        except ValueError:
            pass
        raise ValueError("write a path such as /dev/ttyUSB0, or rfc2217://HOST:PORT")

    @field_validator("fax_class", mode="before")
    @classmethod
    def _class_as_text(cls, value: Any) -> Any:
        return str(value).lower()  # TOML keeps 2 and 2.0 apart, so neither needs quotes

    @field_validator("init", "fax_init")
    @classmethod
    def _only_commands(cls, commands: tuple[str, ...] | None) -> tuple[str, ...] | None:
        for command in commands or ():
            if not re.fullmatch(r"(AT|at)[ -~]*", command):
                raise ValueError(f"{command!r} is no modem command; write it in ASCII, as in ATM0")
        return commands

    @field_validator("dial_prefix")
    @classmethod
    def _only_dial_characters(cls, prefix: str | None) -> str | None:
        if prefix and not re.fullmatch(r"[0-9*#,Ww!@PpTt]{1,40}", prefix):
            raise ValueError('use digits, * and #, "," to pause and W to await a tone, as in "9,"')
        return prefix


@dataclass(frozen=True)
class Quirks:
    """How a modem differs from the usual. `ModemSettings` describes each field."""

    flow_control: str = "xonxoff"
    fax_init: tuple[str, ...] = ()
    use_frs: bool = True
    use_fts: bool = True
    connect_delay_ms: int = 0
    lead_in_ms: int = 0

    def __str__(self) -> str:
        """List the quirks that are not the usual ones, as the config would give them."""
        values = ((each.name, getattr(self, each.name), each.default) for each in fields(self))
        return ", ".join(f"{k} = {_toml(value)}" for k, value, usual in values if value != usual)


_LUCENT = Quirks(flow_control="rtscts", connect_delay_ms=400)
_USR = "USRobotics"
# A family, what its modems call themselves, and its quirks. The first match counts.
FAMILIES = (
    (_USR, r"U\.? ?S\.? ?Robotics|\bUSR|Sportster|Courier|3Com", Quirks(use_frs=False)),
    ("Mainpine", r"Mainpine|RockForce", _LUCENT),
    # MultiTech's MT5600 and MT5656 have Conexant's chips, which need nothing.
    ("MultiTech", r"MT5634|MT9234|ISI5634|ISI9234|Multi-?Tech(?!.*MT56(00|56))", _LUCENT),
    ("Lucent", r"Lucent|Agere|\bLT V\.9[02]|Zoom V\.90 (PCI|USB)", _LUCENT),
    ("Topic", r"\bTopic\b|\bTP560", Quirks(use_frs=False, use_fts=False)),
)
# A USRobotics forgets these whenever it enters a fax class.
_USR_FLOW = {"xonxoff": ("AT&H2&I2&R1",), "rtscts": ("AT&H1&I0&R2",)}


def choose_quirks(identity: str, settings: ModemSettings) -> tuple[str, Quirks]:
    """Return the modem's family, if it is known, and its quirks with the settings applied."""
    family, quirks = next(
        ((name, its) for name, sign, its in FAMILIES if re.search(sign, identity, re.IGNORECASE)),
        ("", Quirks()),
    )
    given = settings.model_dump(include={each.name for each in fields(Quirks)}, exclude_unset=True)
    quirks = replace(quirks, **{k: value for k, value in given.items() if value is not None})
    if family == _USR and settings.fax_init is None:
        quirks = replace(quirks, fax_init=_USR_FLOW[quirks.flow_control])
    return family, quirks


def _toml(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return f'"{value}"' if isinstance(value, str) else str(value).lower()

"""The base class of config sections: no unknown keys, paths, and secrets from files."""

import os
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationInfo,
    model_validator,
)

from relayd.config import locate
from relayd.errors import InputError
from relayd.formats.addresses import wire_host

MAX_SECRET_BYTES = 16 * 1024
ONE_LINE = r"^[^\x00-\x1f\x7f]*$"


Location = tuple[int | str, ...]  # of a key in a config, such as ("email", "servers", 0, "host")


class BadKeyError(ValueError):
    """Raised by a check of a whole section, to name the key in it that is at fault."""

    def __init__(self, location: Location, cure: str) -> None:
        super().__init__(cure)
        self.location = location


def resolve(path: Path, info: ValidationInfo) -> Path:
    return locate.resolve(path, (info.context or {}).get("folder") or Path.cwd())


ConfigPath = Annotated[Path, AfterValidator(resolve)]


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError('unknown time zone; write it like "Europe/Athens"') from None
    return name


Port = Annotated[int, Field(ge=1, le=65535)]
Seconds = Annotated[float, Field(ge=0, le=366 * 86400, allow_inf_nan=False)]
Line = Annotated[str, Field(max_length=500, pattern=ONE_LINE)]
TimeZone = Annotated[Line, AfterValidator(_known_zone)]
Host = Annotated[Line, AfterValidator(wire_host)]
AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)

T = TypeVar("T")
Several = Annotated[  # a list, or one text alone
    tuple[T, ...],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
    Field(max_length=1000),
]


class Section(BaseModel):
    """A section of the config. Each `SecretStr` key `x` may also be given as `x_file`."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, hide_input_in_errors=True, str_strip_whitespace=True
    )

    @classmethod
    def secret_keys(cls) -> list[str]:
        return [
            name
            for name, field in cls.model_fields.items()
            if SecretStr in (field.annotation, *get_args(field.annotation))
        ]

    @model_validator(mode="before")
    @classmethod
    def _read_secret_files(cls, table: Any, info: ValidationInfo) -> Any:
        if not isinstance(table, dict):
            return table
        table = dict(table)
        for key in cls.secret_keys():
            if (name := table.pop(f"{key}_file", None)) is None:
                continue
            if key in table:
                raise ValueError(f"both {key} and {key}_file are set; keep one")
            table[key] = _read_secret(f"{key}_file", resolve(_credential(str(name)), info))
        return table


def _credential(name: str) -> Path:
    """Return a secret's path. Outside the service, a systemd credential is read at its source."""
    if "CREDENTIALS_DIRECTORY" not in os.environ:
        name = name.replace("$CREDENTIALS_DIRECTORY/relayd_", "credentials/")
    return Path(name)


def _read_secret(key: str, path: Path) -> str:
    """Read a secret's file. No error shows the path: it may be the secret, under the wrong key."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_SECRET_BYTES + 1)
        if len(raw) <= MAX_SECRET_BYTES:
            return locate.as_text(raw).rstrip("\r\n")
        reason = f"it is over the limit of {MAX_SECRET_BYTES >> 10} kB"
    except OSError as error:
        reason = str(error.strerror)
    except (ValueError, InputError):
        reason = "it is no text file"
    cure = f"check the path, or use {key.removesuffix('_file')} for the secret itself"
    raise BadKeyError((key,), f"cannot read the file that it names ({reason}); {cure}")


def section_in(annotation: Any) -> type[Section] | None:
    """Return the section that a key holds, alone or in a list."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation if issubclass(annotation, Section) else None
    return next(filter(None, map(section_in, get_args(annotation))), None)

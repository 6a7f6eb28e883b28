"""The base class of config sections: no unknown keys, paths, and secrets from files."""

import os
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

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
from relayd.files import read_file
from relayd.formats.addresses import wire_host

MAX_SECRET_BYTES = 16 * 1024
ONE_LINE = r"^[^\x00-\x1f\x7f]*$"


def resolve(path: Path, info: ValidationInfo) -> Path:
    return locate.resolve(path, (info.context or {}).get("folder") or Path.cwd())


ConfigPath = Annotated[Path, AfterValidator(resolve)]
Port = Annotated[int, Field(ge=1, le=65535)]
Seconds = Annotated[float, Field(ge=0, le=366 * 86400, allow_inf_nan=False)]
Line = Annotated[str, Field(max_length=500, pattern=ONE_LINE)]
Host = Annotated[Line, AfterValidator(wire_host)]
AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)

T = TypeVar("T")
Several = Annotated[  # a list, or one text alone
    tuple[T, ...],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
    Field(max_length=1000),
]


class Section(BaseModel):
    """Every `SecretStr` key `x` may also be given as `x_file`."""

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
    """Outside the service, systemd's copy of a credential is absent: use the file itself."""
    if "CREDENTIALS_DIRECTORY" not in os.environ:
        name = name.replace("$CREDENTIALS_DIRECTORY/relayd_", "credentials/")
    return Path(name)


def _read_secret(key: str, path: Path) -> str:
    try:
        return locate.as_text(read_file(path, MAX_SECRET_BYTES)).rstrip("\r\n")
    except InputError as error:
        raise ValueError(f"{key}: {error}") from None

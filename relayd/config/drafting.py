"""The `[drafting]` section: what `relayd compose` and the templates work from."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from relayd.config.section import BadKeyError, ConfigPath, Line, Section, TimeZone, resolve

Basin = Literal["mediterranean", "atlantic"]
Language = Literal["el", "en", "es", "fr", "it", "pt", "tr"]


def basin_or_file(matrix: str) -> Basin | Path:
    """Return the basin that names a shipped matrix, or else the path of a file."""
    basins: tuple[Basin, ...] = get_args(Basin)
    return next((basin for basin in basins if basin == matrix.strip().lower()), Path(matrix))


def _code_or_file(value: Any, info: ValidationInfo) -> str | Path:
    if (code := str(value).strip().lower()) in get_args(Language):
        return code
    if not code.endswith(".toml"):
        raise ValueError(f"write one of {', '.join(get_args(Language))}, or a TOML file's path")
    return resolve(Path(value), info)


LanguageOrFile = Annotated[
    Language | Path, Field(union_mode="left_to_right"), BeforeValidator(_code_or_file)
]


class NationalSettings(Section):
    language: LanguageOrFile = Field(
        description='The language of the national product. Write "el", "en", "es", "fr", "it", '
        '"pt" or "tr", or the path of a TOML file of words.'
    )
    time_zone: TimeZone = Field(
        description='The time zone of the product\'s local times, such as "Europe/Athens".'
    )


class DraftingSettings(Section):
    templates: ConfigPath | None = Field(
        None,
        description="A folder of your own Jinja2 templates. Each one replaces relayd's template of "
        "the same name.",
    )
    matrix: Annotated[Basin | Path, Field(union_mode="left_to_right")] = Field(
        "mediterranean",
        description='The decision matrix: "mediterranean", "atlantic" or the path of a TOML file.',
    )
    forecast_points: ConfigPath | None = Field(
        None, description="A CSV or xlsx table of the centre's forecast points."
    )
    arrival_tables: ConfigPath | None = Field(
        None,
        description="A folder of travel times that you have computed beforehand, with one table "
        "for each earthquake location.",
    )
    arrival_tables_km: float = Field(
        50,
        gt=0,
        le=1000,
        description="The greatest distance between the epicentre and the location for which a "
        "table was computed.",
    )
    country: Line | None = Field(
        None, description="The country of the forecast points and gauges whose table names none."
    )

    national: NationalSettings | None = Field(
        None, description="With it, each draft also gives a national product for `country`."
    )

    @model_validator(mode="after")
    def _national_has_a_country(self) -> Self:
        if self.national and not self.country:
            raise BadKeyError(("country",), 'the national product needs it; write it like "Italy"')
        return self

    @field_validator("matrix", mode="before")
    @classmethod
    def _basin_or_file(cls, value: Any, info: ValidationInfo) -> Basin | Path:
        if not isinstance(value, str | Path):
            raise ValueError('write "mediterranean", "atlantic" or the path of a TOML file')
        matrix = basin_or_file(str(value))
        return resolve(matrix, info) if isinstance(matrix, Path) else matrix

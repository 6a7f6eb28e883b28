"""The national product: a message's part about the centre's own country, and its language."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from relayd.bulletin.countries import country_key
from relayd.compose.content import Message
from relayd.compose.levels import Levels, place_of
from relayd.config.locate import read_toml
from relayd.errors import InputError

Sentence = Annotated[str, Field(min_length=1, max_length=1000)]


class Words(BaseModel):
    """A language file. `languages/en.toml` shows what each one says."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    code: Annotated[str, Field(pattern="^[A-Za-z]{2,3}$")]
    title: Sentence
    exercise: Sentence
    issued: Sentence
    earthquake: Sentence
    magnitude: Sentence
    watch: Sentence
    advisory: Sentence
    information: Sentence
    end: Sentence
    cancellation: Sentence
    confirmed: Sentence
    arrivals: Sentence
    readings: Sentence
    red: Sentence
    orange: Sentence

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            return cls.model_validate(read_toml(path))
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(
                f"{path.name} {first['loc'][0]}: {first['msg']}; compare it with relayd's en.toml"
            ) from None


def national_part(message: Message, country: str) -> Message | None:
    """None if the message says nothing of that country."""
    areas = message.levels.areas
    keys = {country_key(country), ""} & areas.keys()
    if not keys:
        return None
    points = {place: point for place, point in message.levels.points.items() if place[0] in keys}
    levels = Levels({key: areas[key] for key in sorted(keys)}, points)
    return replace(
        message,
        phase=levels.sections(message.phase)[0].phase,
        levels=levels,
        points=tuple(point for point in message.points if place_of(point)[0] in keys),
        before={place: state for place, state in message.before.items() if place[0] in keys},
        others=tuple(
            other
            for other in message.others
            if not other.names or keys & set(map(country_key, other.names))
        ),
    )


def is_national(series: str) -> bool:
    return "national" in series.rpartition("|")[2].split("-")

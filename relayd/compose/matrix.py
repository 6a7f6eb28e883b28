"""A basin's decision matrix: the alert level by magnitude, depth and distance."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from relayd.bulletin.model import Level
from relayd.config.locate import read_toml
from relayd.errors import InputError

Km = Annotated[float, Field(ge=0, le=20_000)]
Levels = tuple[Level, Level, Level]  # local, regional, basin-wide


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Row(_Table):
    magnitude: Annotated[float, Field(ge=0, le=10)]
    inland_km: Km
    levels: Levels


class Box(_Table):
    """In degrees. One whose `west` is over its `east` crosses the 180th meridian."""

    south: Annotated[float, Field(ge=-90, le=90)]
    north: Annotated[float, Field(ge=-90, le=90)]
    west: Annotated[float, Field(ge=-180, le=180)]
    east: Annotated[float, Field(ge=-180, le=180)]

    def holds(self, latitude: float, longitude: float) -> bool:
        width = (self.east - self.west) % 360 or 360
        return self.south <= latitude <= self.north and (longitude - self.west) % 360 <= width


class Matrix(_Table):
    local_km: Km
    regional_km: Km
    deep_km: Km
    rows: Annotated[tuple[Row, ...], Field(min_length=1)]
    basin: tuple[Box, ...] = ()  # where its epicentres lie; if empty, anywhere

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            return cls.model_validate(read_toml(path))
        except ValidationError as error:
            first = error.errors()[0]
            parts = path.name, *first["loc"]
            place = " ".join(str(p + 1) if isinstance(p, int) else p for p in parts)
            cure = first["msg"].removeprefix("Value error, ")
            if "levels" in first["loc"]:
                cure = 'list three of "watch", "advisory" and "information", the nearest first'
            elif first["type"] in ("missing", "extra_forbidden"):
                inner = Box if first["loc"][0] == "basin" else Row
                keys = ", ".join((inner if len(first["loc"]) > 1 else cls).model_fields)
                cure = f"{'missing' if first['type'] == 'missing' else 'unknown'}; give {keys}"
            raise InputError(f"{place}: {cure}") from None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.local_km > self.regional_km:
            raise ValueError("local_km is over regional_km; swap them")
        if any(low.magnitude >= high.magnitude for low, high in pairwise(self.rows)):
            raise ValueError("list the rows by rising magnitude, each magnitude once")
        return self

    def levels(self, magnitude: float, depth_km: float, inland_km: float) -> Levels | None:
        """None where the earthquake calls for no message."""
        row = next((row for row in reversed(self.rows) if magnitude >= row.magnitude), None)
        if row is None or inland_km > row.inland_km:
            return None
        if depth_km >= self.deep_km:
            return Level.INFORMATION, Level.INFORMATION, Level.INFORMATION
        return row.levels

    def covers(self, latitude: float, longitude: float) -> bool:
        return not self.basin or any(box.holds(latitude, longitude) for box in self.basin)

    def level_at(self, levels: Levels, km: float) -> Level:
        local, regional, basin_wide = levels
        return local if km < self.local_km else regional if km < self.regional_km else basin_wide

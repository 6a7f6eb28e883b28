"""The ways in by which bulletins arrive, and `SourceSpec`: what each declares about itself.

The `__init__.py` of each folder here holds settings, specs and stand-ins. Every command imports
those, so they stay light. The code that runs a source is imported only where it is needed.
"""

import re
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Generic, TypeVar

from pydantic import AfterValidator, Field

from relayd.config.section import Line

Settings = TypeVar("Settings")


def _heading_pattern(text: str) -> str:
    pattern = " ".join(text.upper().split())
    ttaaii, cccc = r"(?:[A-Z?]{4}[0-9?]{2}|[A-Z0-9?]{0,6}\*)", r"(?:[A-Z0-9?]{4}|[A-Z0-9?]{0,4}\*)"
    if not re.fullmatch(f"{ttaaii} {cccc}", pattern):
        raise ValueError(
            'write it as "TTAAii CCCC" without a time, such as "WEME40 LTAA" or "WE* LTAA"'
        )
    return pattern


Name = Annotated[Line, Field(min_length=1)]
HeadingPattern = Annotated[str, AfterValidator(_heading_pattern)]


@dataclass(frozen=True)
class StandIns:
    """What the stand-ins of one dry run share. Their stubs live until `stack` closes."""

    stack: AsyncExitStack
    out: Path
    state_dir: Path
    folders: dict[str, Path] = field(default_factory=dict)  # by the source's name

    def folder(self, name: str, takes: str) -> Path:
        """Make the folder in which a person puts files for this source, and log where it is."""
        if name not in self.folders:
            label = re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")[:60] or "source"
            path = self.out.absolute() / "relay" / label
            while path in self.folders.values():
                path = path.with_name(f"{path.name}-2")
            self.folders[name] = path
        self.folders[name].mkdir(parents=True, exist_ok=True)
        self.announce(name, folder=str(self.folders[name]), takes=takes)
        return self.folders[name]

    def announce(self, name: str, **where: object) -> None:
        """Log where a source's stand-in takes its input."""
        import structlog

        structlog.get_logger().info("relay_stand_in", source=name, **where)


@dataclass(frozen=True)
class SourceSpec(Generic[Settings]):
    """One kind of source. Its `module` has two coroutine functions.

    `run(intake, settings)` takes in what arrives, until it is cancelled. A source outside
    `[relay]` has no intake, and gets `(queue, problems, settings)`.
    `probe(settings, state_dir)` takes in nothing. It returns what it found, or raises InputError
    or OSError.
    """

    key: str  # in the config, such as "relay.feeds"
    label: str  # in the rows of `check --probe`
    settings: type[Settings]
    module: str
    # Starts the stubs, and returns settings that reach only them and hold no real secret. They
    # may be those of another kind of source.
    stand_in: Callable[[Settings, StandIns], Awaitable[Any]]

    folder: Callable[[Settings], Path | None] = lambda settings: None  # that it takes files from
    # What no other source may do too, as in "2 sources listen on 192.0.2.1 port 9000".
    claim: Callable[[Settings], str] = lambda settings: ""
    ruled: bool = True  # nothing that it brings goes out but by the relay's rules
    gts_traffic: bool = False  # it counts unrelated messages and gaps, for the metrics
    local: bool = False  # each of several hosts may have its own

    @property
    def table(self) -> str:
        """Its key inside `[relay]`; empty for a source outside that section."""
        return self.key.partition(".")[2]


@dataclass(frozen=True)
class Source:
    """One configured way in."""

    spec: SourceSpec[Any]
    settings: Any
    name: str
    place: str  # in the config, such as "relay.folders[1]"

    @property
    def folder(self) -> Path | None:
        """The folder that it takes files from, if any."""
        return self.spec.folder(self.settings)

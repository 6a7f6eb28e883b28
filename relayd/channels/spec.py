"""`ChannelSpec`: what a channel declares about itself. The rest of relayd reads only this.

Its `build` and `stand_in` import the routes and stubs, so a channel that is off costs nothing.
"""

from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any, Generic, TypeVar

from relayd.channels.base import Channel, Services
from relayd.config.section import Section
from relayd.formats.numbers import read_number, split_numbers
from relayd.stubs.phones import Phones

Settings = TypeVar("Settings", bound=Section)

Target = TypeVar("Target")


@dataclass(frozen=True)
class Context:
    """What a channel is built from, besides its own settings."""

    centre_name: str
    services: Services
    settings: Mapping[str, Any]  # of each channel that is on, by its name
    state_dir: Path | None = None  # for files of its own, such as traces
    countries: frozenset[str] = frozenset()  # the roster's, and the centre's own


@dataclass(frozen=True)
class DryRun:
    """What a stand-in gets. Its stubs live until `stack` closes, and write under `out`."""

    stack: AsyncExitStack
    out: Path
    phones: Phones = field(default_factory=Phones)


@dataclass(frozen=True)
class RosterColumn:
    """How a channel's addresses stand in the roster. By default they are telephone numbers."""

    noun: str  # in the plural, as in "3 fax numbers"
    headings: str = ""  # other than the channel's name: lower case, without spaces or accents
    split: Callable[[str], Sequence[str]] = split_numbers  # a cell into its addresses
    # Takes an address as typed, `centre.region` and the row's country. Returns the address and a
    # warning, which may be empty. Raises ValueError with the cure.
    read: Callable[[str, str | None, str], tuple[str, str]] = read_number
    station_ids: bool = False  # whether the `fax_id` column belongs to it


@dataclass(frozen=True)
class ChannelSpec(Generic[Settings]):
    name: str  # in the config, the roster, the journal and JSON; it can never change
    label: str  # as it stands inside a sentence, such as "email" or "SMS"
    proves: str  # what its TS1 shows, and what it does not
    settings: type[Settings]
    build: Callable[[Settings, Context], Channel[Any]]  # opens no connection
    # Starts the stubs, and returns settings that reach only them and hold no real secret.
    stand_in: Callable[[Settings, DryRun], Awaitable[Settings]]

    # Its addresses come from the roster, or from the config.
    column: RosterColumn | None = None
    targets: Callable[[Settings], Sequence[str]] | None = None

    calls: bool = False  # one call per number, ranked by need and superseded; drills are dropped
    publishes: bool = False  # gets no notices, and relayed text only where a rule names it
    head_start: bool = False  # a new message goes here before the channels that send in bursts
    wmo_heading: bool = False  # a message goes out under a heading, which is then used up
    alarms_only: bool = False  # carries alarms to the duty officer, and no bulletins

    section: str = ""  # the config's key, if that is not `name`
    # The local folders that it writes to, by their keys. None of them may be a watched folder.
    folders: Callable[[Settings], Mapping[str, Path]] = lambda settings: {}
    notes: bool = True  # False if it has no room for relayd's notes, so a late copy looks new
    # It calls people, and needs `calls` too. Only those who have yet to confirm an alert are
    # called, and ACCEPTED means that a person has confirmed. A person can dial its numbers as well.
    rings: bool = False

    @property
    def key(self) -> str:
        return self.section or self.name

    @property
    def title(self) -> str:
        """The label at the start of a sentence, or in a heading."""
        return self.label[:1].upper() + self.label[1:]


def by_name(targets: Iterable[tuple[str, str, str, Target]]) -> dict[str, Target]:
    """Give each target a unique name. Each comes as (given name, host, rest of URL, target).

    Without a name it is called by its host. Two on one host get a mark made from the rest, which
    shows no secret, and unlike a number stays the same when the list changes.
    """
    listed, named = list(targets), dict[str, Target]()
    hosts = Counter(host for name, host, _, _ in listed if not name)
    for name, host, rest, target in listed:
        mark = f" ({sha256(rest.encode()).hexdigest()[:4]})" if hosts[host] > 1 else ""
        name = name or host + mark
        if name.casefold() in map(str.casefold, named):
            raise ValueError(f"two are called {name!r}; give each a name of its own")
        named[name] = target
    return named

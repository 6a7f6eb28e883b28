"""What an operation is: its request, its reply, and the engine that it works on."""

import os
import pwd
import re
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from enum import Enum, auto
from functools import cache, cached_property
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from relayd import clock
from relayd.config.load import LoadedConfig
from relayd.config.locate import find_config, read_toml
from relayd.config.settings import Config
from relayd.dispatch.queue import Queue
from relayd.dispatch.setup import Setup
from relayd.dispatch.transaction import QueueTransaction
from relayd.engine import lock
from relayd.engine.loader import offline_setup
from relayd.errors import InputError
from relayd.events.model import LevelChange
from relayd.journal import unsaved
from relayd.journal.tables import Reader
from relayd.status.health import Health

T = TypeVar("T")
Name = Annotated[str, Field(max_length=200)]
Levels = Annotated[dict[Name, LevelChange], Field(max_length=500)]  # an officer's, by place

MAX_VALUES = 10_000
_TOKEN = re.compile(rb'"(?>[^"\\]++|\\.)*+"?|,', re.DOTALL)  # a string, or a comma outside one


class View(ABC):
    """What an operation needs in order to read: the journal and the setup."""

    @property
    def dry_run(self) -> bool:
        return self.setup.dry_run

    @property
    def config(self) -> Config:
        return self.setup.config

    @property
    @abstractmethod
    def setup(self) -> Setup: ...

    @abstractmethod
    async def read(self, work: Callable[[Reader], T]) -> T: ...

    def setup_if_readable(self) -> Setup | None:
        """Return the setup, for an operation that can do without it."""
        try:
            return self.setup
        except InputError:
            return None

    def centre_name(self) -> str | None:
        return self.config.centre.name

    def now(self) -> datetime:
        return clock.now()

    def obstacle(self, channel: str, address: str) -> str | None:
        """Say why nothing can be sent to an address just now, if so."""
        return "the daemon has stopped"


class Engine(View):
    """The host's engine, as the operations see it."""

    def __init__(self, queue: Queue, health: Health, sends: bool = True) -> None:
        self.queue, self.health = queue, health
        self.sends = sends  # False in a command that has only a change to record
        self.files: View | None = None  # where such a command, which loads no roster, finds one

    @property
    def setup(self) -> Setup:
        return self.queue.setup

    def setup_if_readable(self) -> Setup | None:
        """Return the setup. It may have to be read from the files, so ask within `read`."""
        return self.files.setup_if_readable() if self.files else self.setup

    async def read(self, work: Callable[[Reader], T]) -> T:
        return await self.queue.journal.read(work)

    async def change(self, work: Callable[[QueueTransaction], T]) -> T:
        """Run `work` as one transaction, and then wake the console and the alarms."""
        done = await self.queue.transact(work)
        self.queue.announce()
        return done

    def now(self) -> datetime:
        return self.queue.now()

    def obstacle(self, channel: str, address: str) -> str | None:
        return self.health.obstacle(channel, address)


class WithoutEngine(View):
    """The files as a command reads them by itself. It blocks, takes no lock and writes nothing."""

    def __init__(
        self,
        state_dir: Path | None,
        dry_run: bool,
        config_path: Path | None,
        load: Callable[[], LoadedConfig],
    ) -> None:
        self.state_dir, self._dry_run, self._config_path = state_dir, dry_run, config_path
        self._load = cache(load)

    @property
    def dry_run(self) -> bool:
        return self._dry_run

    @property
    def config(self) -> Config:
        return self._load().config

    @cached_property
    def setup(self) -> Setup:
        return offline_setup(self._load(), self._dry_run)

    async def read(self, work: Callable[[Reader], T]) -> T:
        folders = lock.folders(self.state_dir) if self.state_dir else []
        with unsaved.reading(self.state_dir, folders) as tx:
            return work(tx)

    def centre_name(self) -> str | None:
        """Read the name alone: this user may not be allowed to read the config's secrets."""
        try:
            section = read_toml(find_config(self._config_path)).get("centre")
        except InputError:
            return None
        name = section.get("name") if isinstance(section, dict) else None
        return str(name) if name else None


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True)


B = TypeVar("B", bound=Body)


@dataclass(frozen=True)
class Request:
    """Who asks, and for what."""

    actor: str
    source: str  # the way in: cli, api or console
    path: str = ""  # after /api/v1/
    id: str = ""  # what stands for {id} in the path
    raw: bytes = field(default=b"", repr=False)  # the body, as JSON
    query: Mapping[str, str] = field(default_factory=dict)
    key: str | None = None  # for idempotency

    def body(self, model: type[B]) -> B:
        return parse_body(self.raw, model)

    def key_for(self, kind: str) -> str | None:
        """Return the idempotency key as the journal keeps it, apart from those of other kinds."""
        if self.key and not (len(self.key) <= 200 and self.key.isascii()):
            raise InputError("Idempotency-Key: use at most 200 ASCII characters")
        return f"{kind}:{self.key}" if self.key else None

    def limit(self) -> int:
        """Return how many items a list should have."""
        limit = self.query.get("limit", "20")
        if not (limit.isascii() and limit.isdigit() and len(limit) < 4 and 1 <= int(limit) <= 200):
            raise InputError("limit: give a number from 1 to 200")
        return int(limit)


@dataclass(frozen=True)
class Reply:
    """A reply that is already text, or has a status other than 200. Any other is a JSON value."""

    text: str
    status: int = 200
    content_type: str = "application/json"
    headers: Mapping[str, str] = field(default_factory=dict)
    # In place of `text`, if that is too long to hold.
    parts: AsyncGenerator[bytes, None] | None = None


class Needs(Enum):
    """What a command has to provide for an operation when no engine answers."""

    READING = auto()  # a `View`
    WRITING = auto()  # an engine that sends nothing: it might send what is to be cancelled
    SENDING = auto()  # an engine with its routes


Handler = Callable[[Any, Request], Awaitable[Any]]
H = TypeVar("H", bound=Handler)


@dataclass(frozen=True)
class Operation:
    method: str
    path: str
    needs: Needs
    run: Handler


OPERATIONS: list[Operation] = []


def operation(needs: Needs, method: str, *paths: str) -> Callable[[H], H]:
    """Declare a function as the operation of these routes."""

    def declare(run: H) -> H:
        OPERATIONS.extend(Operation(method, path, needs, run) for path in paths)
        return run

    return declare


def user_name(uid: int | None = None) -> str:
    """Look up the name that the record gives a local user; by default this process's."""
    uid = os.geteuid() if uid is None else uid
    try:
        return pwd.getpwuid(uid).pw_name
    except (KeyError, OSError):
        return f"uid {uid}"


def parse_body(raw: bytes, model: type[B]) -> B:
    # Each stray key or item would cost a fault of its own, and a million take seconds.
    if len(raw) > MAX_VALUES and any(islice(_TOKEN.finditer(raw), MAX_VALUES, None)):
        raise InputError(f"the body has over {MAX_VALUES:,} values; see /api/v1/openapi.yaml")
    try:
        return model.model_validate_json(raw or b"{}")
    except ValidationError as error:
        faults = (f"{'.'.join(map(str, e['loc'])) or 'body'}: {e['msg']}" for e in error.errors())
        raise InputError("; ".join(fault[:300] for fault in islice(faults, 20))) from None

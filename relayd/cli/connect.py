"""A command's link to the engine. No other part of a command knows whether a daemon is there.

A request goes to the engine that has the control socket. If none answers, the command does the
least that the operation needs: it reads the files, records one change, or becomes the engine.
"""

import errno
import io
import json
import signal
import sys
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from relayd.cli.client import OUTDATED, Client, NoAnswerError, NoEngineError, ReplacedError
from relayd.cli.common import config_option, dry_daemon_option, usable_config
from relayd.config.locate import dry_state_dir, find_config, state_dir_of
from relayd.errors import InputError, NotFoundError

if TYPE_CHECKING:
    from relayd.cli.local import OwnEngine
    from relayd.engine.operations.base import Engine, View
    from relayd.journal.tables import Reader
    from relayd.stubs.phones import Phones

T = TypeVar("T")

RETRY_SECONDS = 0.05
RETRIES = 400  # an engine is replaced in a few seconds


class Link:
    """Carries out operations, wherever the engine is. Make it with `connect`."""

    def __init__(self, config_path: Path | None, dry_run: bool, stack: ExitStack) -> None:
        self._config_path, self.dry_run, self._stack = config_path, dry_run, stack
        state_dir = state_dir_of(find_config(config_path))
        self._client = Client(dry_state_dir(state_dir) if dry_run else state_dir)
        self._sends = self._holds = False
        self._own: OwnEngine | None = None

    @property
    def state_dir(self) -> Path:
        return self._client.state_dir

    @property
    def lasting(self) -> bool:
        """Whether the engine that last answered outlives this command."""
        return self._client.lasting

    def get(self, *path: str, **query: str) -> Any:
        """Carry out the operation whose route, after /api/v1, has the parts `path`."""
        return self._call("GET", path, query=query)

    def get_anyhow(self, *path: str, **query: str) -> Any:
        """As `get`, but read the files if the daemon is too old to know the route."""
        try:
            return self.get(*path, **query)
        except NotFoundError:
            if not self._client.outdated:
                raise
        return self._without_engine(NoEngineError(OUTDATED), "GET", path, b"", query)

    def post(
        self,
        *path: str,
        body: dict[str, Any] | None = None,
        key: str | None = None,
        repeatable: bool = True,
    ) -> Any:
        """As `get`. If the answer is lost it asks again, unless that could do the work twice."""
        # What the user did not ask for is left out, since an older daemon may not know its key.
        given = {
            name: value
            for name, value in (body or {}).items()
            if value is not None and value is not False and value not in ((), {})
        }
        return self._call("POST", path, json.dumps(given).encode(), key, repeatable)

    def view(self, work: "Callable[[View], Awaitable[T]]") -> T:
        """Run `work` on the files, so that it costs the engine nothing."""
        import asyncio

        async def run() -> T:
            return await work(self._files())

        return asyncio.run(run())

    def _files(self) -> "View":
        from relayd.engine.operations.base import WithoutEngine

        load = partial(usable_config, self._config_path)
        return WithoutEngine(self.state_dir, self.dry_run, self._config_path, load)

    def read(self, work: "Callable[[Reader], T]") -> T:
        """Run `work` on the journal's file."""
        return self.view(lambda view: view.read(work))

    def keep_an_engine(self) -> None:
        """From now on, become the engine whenever none answers. A dry daemon is never replaced."""
        self._sends = not self.dry_run
        _outlive_terminal()

    @contextmanager
    def ahead_of_the_queue(self) -> Iterator[None]:
        """Meanwhile, let this command send nothing that an earlier engine has left waiting."""
        self._holds = True
        try:
            yield
        finally:
            self._holds = False
            if self._own:
                self._own.release()

    def use_stubs(self, out: Path | None, phones: "Phones | None" = None) -> None:
        """Start an engine for a dry run, with an empty journal of its own."""
        from relayd.cli import local

        self._own = self._stack.enter_context(local.on_stubs(self._config_path, out, phones))
        self._client = Client(self._own.state_dir)

    def has_engine(self) -> bool:
        try:
            self._client.check_alive()
        except (NoEngineError, ReplacedError):
            return False
        return True

    def give_up(self, id: str) -> None:
        """Wait no longer for the routes that are down. A daemon keeps trying."""
        if self._own:
            self._own.call(lambda engine: engine.give_up(id))

    def _call(
        self,
        method: str,
        path: Sequence[str],
        body: bytes = b"",
        key: str | None = None,
        repeatable: bool = True,
        query: Mapping[str, str] | None = None,
    ) -> Any:
        query = query or {}
        for _ in range(RETRIES):
            try:
                try:
                    return self._client.request(method, path, body, key, query)
                except (NoEngineError, ReplacedError) as error:
                    if self._client.may_have_acted and not repeatable:
                        raise NoAnswerError from None
                    if isinstance(error, ReplacedError):
                        raise
                    if not self._sends:
                        return self._without_engine(error, method, path, body, query)
                    if self._holds:
                        with suppress(NoEngineError):
                            return self._without_engine(error, method, path, body, query)
                    self._become_engine(error)
            except ReplacedError:
                time.sleep(RETRY_SECONDS)
        raise NoAnswerError

    def _without_engine(
        self,
        absent: NoEngineError,
        method: str,
        path: Sequence[str],
        body: bytes,
        query: Mapping[str, str],
    ) -> Any:
        from relayd.engine.operations import find
        from relayd.engine.operations.base import Needs, Reply, Request, user_name

        operation, id = find(method, path)
        if operation is None or operation.needs is Needs.SENDING:
            raise absent
        request = Request(user_name(), "cli", "/".join(path), id, body, query)
        if operation.needs is Needs.READING:
            reply = self.view(lambda view: operation.run(view, request))
        else:
            from relayd.cli import local

            config = usable_config(self._config_path).config
            if self.dry_run:
                config = config.model_copy(update={"state_dir": self.state_dir, "database": None})

            def work(engine: "Engine") -> Awaitable[Any]:
                engine.files = self._files()
                return operation.run(engine, request)

            reply = local.record(config, self._client.seen, work)
        return json.loads(reply.text if isinstance(reply, Reply) else json.dumps(reply))

    def _become_engine(self, absent: NoEngineError) -> None:
        from relayd.cli import local

        if self._own and self._own.is_engine():
            # It is our own that hangs, or it gave way to a daemon that then did not come.
            raise ReplacedError if self._own.is_stopping() else absent
        engine = local.live(self._config_path, self._client.seen, self._holds)
        self._own = self._stack.enter_context(engine)


@contextmanager
def connect(config_path: Path | None, dry_run: bool = False) -> Iterator[Link]:
    """Open a link. On leaving, an engine of the command's own finishes its work and stops."""
    with ExitStack() as stack:
        link = Link(config_path, dry_run, stack)
        try:
            yield link
        except KeyError:
            if link._client.outdated:  # its reply lacks something
                raise InputError(OUTDATED) from None
            raise


def pass_link(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options --config and --dry-run, and call it with a `link` instead."""

    @config_option
    @dry_daemon_option
    @wraps(command)
    def linked(config_path: Path | None, dry_run: bool, **given: Any) -> None:
        with connect(config_path, dry_run) as link:
            command(link=link, **given)

    return linked


@contextmanager
def connect_to_send(config_path: Path | None, dry_run: bool, out: Path | None) -> Iterator[Link]:
    """Open a link for a new message. A dry run uses `relayd run --dry-run`, unless it has `out`."""
    if out and not dry_run:
        raise InputError("--out keeps what a dry run's stubs received; add --dry-run")
    with connect(config_path, dry_run) as link:
        link.keep_an_engine()
        if dry_run and (out or not link.has_engine()):
            link.use_stubs(out)
        yield link


def probed_by_daemon(state_dir: Path) -> list[Any]:
    """Have a running daemon probe its routes. Returns their health, or nothing without one."""
    try:
        return list(Client(state_dir).post("probe")["routes"])
    except NoEngineError:
        return []


class _Terminal(io.FileIO):
    """A terminal that drops what is written once it is gone."""

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            return len(data)


def _outlive_terminal() -> None:
    """Go on when the terminal is gone. A dropped ssh session must stop no call."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    for name in ("stdout", "stderr"):
        if (old := getattr(sys, name)) and old.isatty():
            old.flush()
            raw = io.BufferedWriter(_Terminal(old.fileno(), "w", closefd=False))
            setattr(sys, name, io.TextIOWrapper(raw, old.encoding, old.errors, line_buffering=True))

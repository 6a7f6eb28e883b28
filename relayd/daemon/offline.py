"""Change the journal while the daemon is down or hangs, sending nothing."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from relayd.config.locate import dry_state_dir
from relayd.config.settings import Config
from relayd.config.usable import load_usable
from relayd.daemon import lock, logs, standby
from relayd.daemon.daemon import open_journal
from relayd.daemon.setup import load_roster, with_points
from relayd.dispatch.queue import Queue
from relayd.dispatch.submission import Setup
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError
from relayd.journal import standby as standby_journal
from relayd.journal.journal import Journal
from relayd.roster.model import Roster

T = TypeVar("T")


@contextmanager
def journal_of(
    config_path: Path | None, dry_run: bool = False, in_standby: bool = False
) -> Iterator[tuple[Config, Journal]]:
    logs.configure(logging.ERROR)
    config = load_usable(config_path).config
    if dry_run:
        apart = {"state_dir": dry_state_dir(config.state_dir), "database": None}
        config = config.model_copy(update=apart)
    real = config.state_dir
    config = standby.config_for(config) if in_standby else config
    with lock.hold(config.state_dir):
        if in_standby:
            standby_journal.begin(config.state_dir, real)
        journal = open_journal(config)
        try:
            yield config, journal
            if journal.fault:
                raise InputError(f"{journal.fault}, so nothing was changed; mend that first")
        finally:
            asyncio.run(journal.close())


def transact_offline(
    config_path: Path | None,
    dry_run: bool,
    work: Callable[[QueueTransaction], T],
    in_standby: bool = False,
) -> T:
    async def transact() -> T:
        queue = Queue(journal)
        queue.setup = Setup(config, Roster(), {})
        await standby.take_in_if_possible(queue)
        return await queue.transact(work)

    with journal_of(config_path, dry_run, in_standby) as (config, journal):
        return asyncio.run(transact())


def setup_if_readable(config_path: Path | None) -> Setup | None:
    """The config and the roster, without channels. The journal can be read without them."""
    try:
        config = load_usable(config_path).config
        return with_points(Setup(config, load_roster(config), {}))
    except InputError:
        return None

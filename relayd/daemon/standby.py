"""Take into the journal what a command did in the standby journal while the daemon hung."""

import asyncio
from contextlib import suppress
from weakref import WeakKeyDictionary

import structlog

from relayd.config.locate import standby_dir
from relayd.config.settings import Config
from relayd.daemon import lock
from relayd.dispatch.queue import Queue
from relayd.dispatch.transaction import QueueTransaction
from relayd.journal import standby
from relayd.journal.replica.merge import merge

log = structlog.get_logger()

POLL_SECONDS = 1

# So that a caller waits for a take-in that is under way, and does not take it for a command.
_taking_in: WeakKeyDictionary[Queue, asyncio.Lock] = WeakKeyDictionary()


def config_for(config: Config) -> Config:
    """The config of a command that works in the standby journal. Makes its folder."""
    folder = standby_dir(config.state_dir)
    with suppress(OSError):
        folder.mkdir()
        folder.chmod(0o2770)  # the daemon's user will have to empty it
    return config.model_copy(update={"state_dir": folder, "database": None})


async def run(queue: Queue) -> None:
    while True:
        await take_in(queue)
        await asyncio.sleep(POLL_SECONDS)


async def take_in(queue: Queue) -> None:
    """Only once that command has ended. Doing it twice changes nothing."""
    async with _taking_in.setdefault(queue, asyncio.Lock()):
        await _take_in(queue)


async def take_in_if_possible(queue: Queue) -> None:
    """Before anything is sent: the command may have cancelled it, or sent something newer."""
    try:
        await take_in(queue)
    except Exception as error:  # noqa: BLE001 - sending goes on; `run` raises a problem
        log.warning("standby_not_taken_in", detail=str(error))


async def _take_in(queue: Queue) -> None:
    journal, folder = queue.journal, standby_dir(queue.journal.state_dir)
    if journal.fault or not await asyncio.to_thread(standby.exists, folder):
        return
    with suppress(lock.TakenError), lock.hold(folder):
        written = await asyncio.to_thread(standby.read, folder)
        await queue.transact(lambda txn: _add(txn, written, journal.node))
        if not journal.fault:
            await asyncio.to_thread(standby.remove, folder)
        log.warning("standby_taken_in", bulletins=[entry.id for entry in written.entries])


def _add(txn: QueueTransaction, written: standby.Written, node: str) -> None:
    """The two journals are merged as those of hosts that could not see each other."""
    tx = txn.journal
    for entry in written.entries:
        tx.add_entry(entry)
    for theirs in written.deliveries:
        ours = txn.message(theirs.bulletin).deliveries.get(theirs.id)
        txn.active.put(merge(ours, theirs, node) if ours else theirs)
    txn.join_events({entry.id: entry.serial for entry in written.entries})
    for table, rows in written.rows.items():
        tx.put(table, rows)
    for name, number in written.counters.items():
        tx.set_mark(name, max(number, tx.mark(name, -1)))

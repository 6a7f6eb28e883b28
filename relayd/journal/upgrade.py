"""Opens the journal's file, and upgrades an earlier format in a thread, so that no warning waits.

The upgrade is one transaction. If the process ends before it does, the next engine begins again.
"""

import threading
from concurrent.futures import Future, wait
from pathlib import Path

import structlog
from sqlalchemy import Connection

from relayd import clock
from relayd.journal import schema, store
from relayd.threads import start_thread

log = structlog.get_logger()


class UpgradeError(Exception):
    """The file cannot be written, because its upgrade has failed."""


class UpgradingError(UpgradeError):
    """The file cannot be written yet, because its upgrade is under way."""

    def __init__(self) -> None:
        super().__init__(f"relayd is upgrading it to format {schema.VERSION}, which ends by itself")


class Opener:
    """Used on the journal's thread."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._upgrade: Future[None] | None = None

    def open(self, seconds: float = 0) -> Connection:
        """Open the file for writing. Raises UpgradingError if it takes longer than `seconds`."""
        if self._upgrade is None:
            try:
                return store.open_for_writing(self._path, migrates=False)
            except store.EarlierFormatError:
                self._upgrade = start_thread(self._run)
        self.wait(seconds)
        if not self._upgrade.done():
            raise UpgradingError
        upgrade, self._upgrade = self._upgrade, None
        if (error := upgrade.exception()) is None:
            return store.open_for_writing(self._path)
        raise UpgradeError(f"its upgrade has failed ({store.reason(error)})") from error

    def wait(self, seconds: float) -> None:
        """Wait until an upgrade that is under way has ended, or for `seconds`."""
        if self._upgrade:
            wait([self._upgrade], min(seconds, threading.TIMEOUT_MAX))

    def _run(self) -> None:
        began = clock.uptime()
        store.open_for_writing(self._path).close()
        seconds = round(clock.uptime() - began, 3)
        log.info("journal_upgraded", format=int(schema.VERSION), seconds=seconds)

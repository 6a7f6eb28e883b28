"""Makes a change that sends nothing, such as a cancellation, whatever state the daemon is in."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relayd.cli.client import Client, HungDaemonError, NoDaemonError, tell
from relayd.config.locate import standby_dir
from relayd.errors import NotFoundError

if TYPE_CHECKING:
    from relayd.dispatch.transaction import QueueTransaction


def change(
    config_path: Path | None,
    dry_run: bool,
    ask: Callable[[Client], Any],
    work: Callable[["QueueTransaction"], Any],
) -> Any:
    """`ask` has an engine make the change, and `work` makes it where none runs.

    No engine is started: it would send the very work that is to be stopped.
    """

    def offline(in_standby: bool = False) -> Any:
        from relayd.daemon.offline import transact_offline

        return transact_offline(config_path, dry_run, work, in_standby)

    def beside_the_daemon() -> Any:
        try:
            return ask(Client(standby_dir(daemon.state_dir)))
        except NoDaemonError:
            return offline(in_standby=True)

    daemon = Client.of(config_path, dry_run)
    try:
        try:
            daemon.check_alive()  # or it would carry the request out whenever it wakes
            return ask(daemon)
        except NoDaemonError:
            return offline()
    except HungDaemonError:
        done = beside_the_daemon()
        tell("this is recorded. The daemon, and any other host, learns of it when it is back")
        return done
    except NotFoundError:
        if not daemon.has_standby():
            raise
        return beside_the_daemon()

"""Runs relayd, and interrupts the migration of its journal after a chosen SQL statement.

python interrupted.py DIALECT STEP ACTION python -m relayd ...

ACTION is `kill`, or the name of a file. Then the migration waits until that file exists, and fails
if the file says `fail`.
"""

import itertools
import os
import signal
import sys
import time
from pathlib import Path

from sqlalchemy import event

from relayd.journal import store


def prefix(dialect, step, action):
    """What goes before relayd's command line."""
    return sys.executable, "-P", __file__, dialect, str(step), str(action)


def interrupt(action):
    if action == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    while not Path(action).exists():
        time.sleep(0.05)
    if Path(action).read_text() == "fail":
        raise RuntimeError("a planted fault")


def main(dialect, step, action):
    migrate, steps = store.run_migrations, itertools.count(1)

    def after_statement(sql, cursor, statement, *_):
        if not statement.lstrip().startswith(("SELECT", "PRAGMA")) and next(steps) == int(step):
            interrupt(action)

    def interrupted(sql):
        if sql.dialect.name == dialect:
            event.listen(sql, "after_cursor_execute", after_statement)
        migrate(sql)
        if sql.dialect.name == dialect:
            event.remove(sql, "after_cursor_execute", after_statement)

    store.run_migrations = interrupted


if __name__ == "__main__":
    import runpy

    main(*sys.argv[1:4])
    del sys.argv[1:7]
    runpy.run_module("relayd", run_name="__main__")

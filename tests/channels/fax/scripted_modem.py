"""Just enough of a Class 1 modem for HylaFAX to dial, which softmodems cannot make fail."""

import os
import pty
import select
import threading
import tty
from contextlib import contextmanager
from pathlib import Path

from tests.lab import needs

ANSWERS = {b"+FCLASS=?": b"0,1", b"+FTM=?": b"24,48,72,96", b"+FRM=?": b"24,48,72,96"}


@contextmanager
def scripted_modem(results):
    """Yields a tty, and the list of numbers dialled on it. `results` maps number to reply."""
    master, slave = pty.openpty()
    tty.setraw(slave)
    os.fchmod(slave, 0o666)
    dialled, stop = [], threading.Event()

    def answer(command):
        if not command.startswith(b"ATD"):
            return ANSWERS.get(command[2:], b"") + b"\r\nOK"
        dialled.append(command.lstrip(b"ATD").decode())
        return results[dialled[-1]].encode()

    def serve():
        pending = b""
        while not stop.is_set():
            if select.select([master], [], [], 0.1)[0]:
                *commands, pending = (pending + os.read(master, 1024)).split(b"\r")
                for command in commands:
                    os.write(master, b"\r\n" + answer(command.strip()) + b"\r\n")

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        with needs.open_folder() as folder:
            (folder / "tty").symlink_to(Path(os.ttyname(slave)))
            yield folder / "tty", dialled
    finally:
        stop.set()
        thread.join()
        os.close(master)
        os.close(slave)

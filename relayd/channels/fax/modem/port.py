"""A serial port, here or on a device server. No call blocks for long; any fault is a ModemError.

A local port gets a UUCP lock file, by which HylaFAX, mgetty and minicom keep off it.
"""

import os
import select
import sys
import termios
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import ClassVar

import serial
import structlog
from serial import rfc2217

from relayd.channels.fax.modem.call import ModemError
from relayd.channels.fax.modem.settings import ModemSettings

TICK = 0.05  # the longest wait in `read` and `write`, and so the delay of a cancellation
DTR_SECONDS = 0.3
_FAULTS = (OSError, ValueError, termios.error)  # pyserial's own exception is an OSError

WRITING_SECONDS = 5  # a lock without a pid may be this young because its maker is not done

log = structlog.get_logger()
_ours: set[Path] = set()  # tells our own locks from those of a dead process that had our pid
_locking = threading.Lock()


class Port(ABC):
    # How many seconds of a page may be written ahead of the line, if the port sets no limit.
    lead: ClassVar[float | None] = None
    _serial: serial.Serial | rfc2217.Serial

    def __init__(self, settings: ModemSettings) -> None:
        self._device = settings.device
        self._xonxoff = settings.flow_control != "rtscts"

    @abstractmethod
    def read(self) -> bytes:
        """Return whatever arrives within a tick."""

    @abstractmethod
    def write(self, data: bytes) -> int:
        """Write for at most a tick, and return how many bytes the port took."""

    @abstractmethod
    def waiting(self) -> bool:
        """Whether `read` has something now."""

    @abstractmethod
    def _set_xonxoff(self, on: bool) -> None: ...

    def use_rtscts(self) -> None:
        """Change to RTS/CTS flow control, for a modem that turns out to need it."""
        if self._xonxoff:
            self._xonxoff = False
            with self._guard():
                self._serial.rtscts = True

    def obey_xoff(self, on: bool) -> None:
        """Switch XON/XOFF. Use it only for fast data: XOFF is also a byte of each final frame."""
        if self._xonxoff:
            with self._guard():
                self._set_xonxoff(on)

    def discard_output(self) -> None:
        with self._guard():
            self._serial.reset_output_buffer()

    def drop_dtr(self) -> None:
        """Drop DTR, so that the modem hangs up at once. Not every port has the wire."""
        with suppress(*_FAULTS):
            self._serial.dtr = False
            time.sleep(DTR_SECONDS)
            self._serial.dtr = True

    def close(self) -> None:
        with suppress(*_FAULTS):
            self._serial.close()

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except _FAULTS as error:
            number = getattr(error, "errno", None)
            reason = os.strerror(number) if isinstance(number, int) else error
            raise ModemError(f"{self._device}: {reason}") from None


class LocalPort(Port):
    """A serial port on this machine. pyserial only sets it up.

    pyserial's I/O spins under XOFF, does not say how much of a write went out, and fails on
    descriptors above 1023.
    """

    def __init__(self, settings: ModemSettings) -> None:
        super().__init__(settings)
        self._lock = _take_lock(settings.device, settings.lock_dir)
        try:
            with self._guard():
                self._serial = serial.Serial(
                    settings.device, settings.baud, rtscts=not self._xonxoff, exclusive=True
                )
        except ModemError:
            _release_lock(self._lock)
            raise
        self._fd = self._serial.fileno()

    def read(self) -> bytes:
        with self._guard(), suppress(BlockingIOError):
            if self._ready(select.POLLIN, TICK):
                if data := os.read(self._fd, 4096):
                    return data
                raise ModemError(f"{self._device} was unplugged, or another program reads it")
        return b""

    def write(self, data: bytes) -> int:
        with self._guard():
            try:
                return os.write(self._fd, data)
            except BlockingIOError:
                self._ready(select.POLLOUT, TICK)
                return 0

    def waiting(self) -> bool:
        return self._ready(select.POLLIN, 0)

    def close(self) -> None:
        with suppress(*_FAULTS):
            if self._serial.out_waiting:  # type: ignore[union-attr]
                self._serial.reset_output_buffer()  # or the kernel waits 30 s for it to drain
        super().close()
        _release_lock(self._lock)

    def _set_xonxoff(self, on: bool) -> None:
        self._serial.xonxoff = on

    def _ready(self, event: int, seconds: float) -> bool:
        poll = select.poll()
        poll.register(self._fd, event)
        return bool(poll.poll(seconds * 1000))


class RemotePort(Port):
    """An RFC 2217 device server, which does its own locking."""

    lead = 3.0  # TCP would take a whole page at once, and a cancelled call would have to send it
    _serial: rfc2217.Serial

    def __init__(self, settings: ModemSettings) -> None:
        super().__init__(settings)
        # Servers differ in whether they acknowledge changes of DTR and flow control.
        url = settings.device + ("&" if "?" in settings.device else "?") + "ign_set_control"
        with self._guard():
            self._serial = rfc2217.Serial(
                url, settings.baud, rtscts=not self._xonxoff, timeout=TICK
            )

    def read(self) -> bytes:
        with self._guard():
            return self._serial.read(self._serial.in_waiting or 1)

    def write(self, data: bytes) -> int:
        with self._guard():
            self._serial.write(data)  # pyserial gives its socket a timeout of 5 s
        return len(data)

    def waiting(self) -> bool:
        with self._guard():
            return self._serial.in_waiting > 0

    def _set_xonxoff(self, on: bool) -> None:
        # Setting `xonxoff` would negotiate the whole port again, with pauses that T.30 forbids.
        self._serial.rfc2217_send_subnegotiation(
            rfc2217.SET_CONTROL,
            rfc2217.SET_CONTROL_USE_SW_FLOW_CONTROL
            if on
            else rfc2217.SET_CONTROL_USE_NO_FLOW_CONTROL,
        )


def open_port(settings: ModemSettings) -> Port:
    return RemotePort(settings) if settings.remote else LocalPort(settings)


def _take_lock(device: str, folder: Path) -> Path | None:
    """Lock the device and return the lock file. None if the folder takes no locks."""
    real = Path(os.path.realpath(device))
    name = "_".join(real.parts[2:]) if real.is_relative_to("/dev") else real.name
    path = folder / f"LCK..{name}"
    with _locking:
        try:
            if holder := _holder(path):
                raise ModemError(f"{device} is locked by {holder} ({path})")
            path.unlink(missing_ok=True)
            with path.open("x") as file:
                os.fchmod(file.fileno(), 0o644)
                file.write(f"{os.getpid():10d}\n")
        except FileExistsError:
            raise ModemError(f"{device} was just locked by another program ({path})") from None
        except OSError as error:
            log.warning("modem_not_locked", device=device, lock=str(path), error=error.strerror)
            return None
        _ours.add(path)
    return path


def _release_lock(path: Path | None) -> None:
    if path:
        with _locking, suppress(OSError):
            _ours.discard(path)
            path.unlink()


def _holder(path: Path) -> str | None:
    """Who has this lock, if anyone alive does."""
    if path in _ours:
        return "another line of this relayd"
    try:
        with path.open("rb") as file:
            content = file.read(64)
            age = time.time() - os.fstat(file.fileno()).st_mtime
    except FileNotFoundError:
        return None
    except PermissionError:
        return "another user" if os.path.lexists(path) else None
    words = content.split()
    if words and words[0].isdigit():
        pid = int(words[0])
    elif len(content) == 4:
        pid = int.from_bytes(content, sys.byteorder)
    else:
        return "another program" if age < WRITING_SECONDS else None
    return f"process {pid}" if pid not in (0, os.getpid()) and _alive(pid) else None


def _alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except (ProcessLookupError, OverflowError):
        return False
    except PermissionError:
        pass
    return True

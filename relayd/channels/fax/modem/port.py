"""A serial port, here or on a device server. No call blocks for long, and any fault of the port
is a ModemError.
"""

import os
import select
import termios
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import ClassVar

import serial
from serial import rfc2217

from relayd.channels.fax.modem import lock
from relayd.channels.fax.modem.call import ModemError
from relayd.channels.fax.modem.settings import ModemSettings

TICK = 0.05  # the longest wait in `read` and `write`, and so the delay of a cancellation
DTR_SECONDS = 0.3
_FAULTS = (OSError, ValueError, termios.error)  # pyserial's own exception is an OSError


class Port(ABC):
    # How many seconds of a page may be written ahead of the line, if the port sets no limit.
    lead: ClassVar[float | None] = None
    _serial: serial.Serial | rfc2217.Serial

    def __init__(self, settings: ModemSettings) -> None:
        self._device = settings.device
        self._xonxoff = settings.flow_control != "rtscts"

    @abstractmethod
    def read(self) -> bytes:
        """Whatever arrives within a tick."""

    @abstractmethod
    def write(self, data: bytes) -> int:
        """How many bytes the port took within a tick."""

    @abstractmethod
    def waiting(self) -> bool:
        """Whether `read` has something now."""

    @abstractmethod
    def _set_xonxoff(self, on: bool) -> None: ...

    def use_rtscts(self) -> None:
        """For a modem that turns out to need it."""
        if self._xonxoff:
            self._xonxoff = False
            with self._guard():
                self._serial.rtscts = True

    def obey_xoff(self, on: bool) -> None:
        """On only for fast data: XOFF is also the control byte of every final frame."""
        if self._xonxoff:
            with self._guard():
                self._set_xonxoff(on)

    def discard_output(self) -> None:
        with self._guard():
            self._serial.reset_output_buffer()

    def drop_dtr(self) -> None:
        """Makes a modem hang up whatever it is doing. Not every port has the wire."""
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
    """pyserial sets the port up. Its I/O is bypassed: it spins under XOFF, does not say how much
    of a write went out, and fails on descriptors above 1023.
    """

    def __init__(self, settings: ModemSettings) -> None:
        super().__init__(settings)
        self._lock = lock.acquire(settings.device, settings.lock_dir)
        try:
            with self._guard():
                self._serial = serial.Serial(
                    settings.device, settings.baud, rtscts=not self._xonxoff, exclusive=True
                )
        except ModemError:
            self._unlock()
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
        self._unlock()

    def _set_xonxoff(self, on: bool) -> None:
        self._serial.xonxoff = on

    def _ready(self, event: int, seconds: float) -> bool:
        poll = select.poll()
        poll.register(self._fd, event)
        return bool(poll.poll(seconds * 1000))

    def _unlock(self) -> None:
        if self._lock:
            lock.release(self._lock)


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

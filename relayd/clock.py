"""The clock: UTC times, their one written form, and the kernel's word on synchronisation."""

import time
from datetime import UTC, datetime, timedelta
from typing import overload

STEP = timedelta(seconds=5)  # a smaller jump of the clock is drift, or a slow moment


def now() -> datetime:
    return datetime.now(UTC)


@overload
def iso(moment: datetime) -> str: ...
@overload
def iso(moment: None) -> None: ...
def iso(moment: datetime | None) -> str | None:
    """Write a measured time as in JSON and logs: 2018-10-26T01:16:02.120Z."""
    if moment is None:
        return None
    return moment.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def uptime() -> float:
    """Return seconds that no setting of the clock affects, and that go on in a suspend."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def state() -> dict[str, bool | float | None]:
    """Ask the kernel whether the clock is synchronised, and for its worst error."""
    import ctypes

    class Timex(ctypes.Structure):
        _fields_ = (
            ("modes", ctypes.c_uint),
            ("offset", ctypes.c_long),
            ("freq", ctypes.c_long),
            ("maxerror", ctypes.c_long),
            ("rest", ctypes.c_byte * 256),
        )

    timex = Timex()  # with modes = 0 the call only reads
    adjtimex = getattr(ctypes.CDLL(None), "adjtimex", None)
    result = adjtimex(ctypes.byref(timex)) if adjtimex else -1
    if result < 0:
        return {"synchronised": None, "max_error_s": None}
    synchronised = result != 5  # TIME_ERROR
    return {
        "synchronised": synchronised,
        "max_error_s": timex.maxerror / 1e6 if synchronised else None,
    }

"""A modem as a fax route. All its I/O runs on a thread of its own, so that nothing on the event
loop can disturb the timing of a call.
"""

import asyncio
import re
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from relayd.channels.base import Job, Outcome, Route, Verdict
from relayd.channels.fax.document import Document
from relayd.channels.fax.modem.call import Call
from relayd.channels.fax.modem.line import Line
from relayd.channels.fax.modem.settings import ModemSettings
from relayd.channels.fax.numbers import Numbers

# Anything else could end the dial command and start another.
_DIALLABLE = re.compile(r"[0-9*#+,WwPpTt!@]{1,100}")


class ModemRoute(Route[Document]):
    interruptible = True
    exclusive = True

    def __init__(
        self,
        settings: ModemSettings,
        station_id: str,
        dial: Callable[[str], str],
        numbers: Numbers | None = None,
    ) -> None:
        self.name = settings.name
        self.settings = settings
        self._dial = dial
        self._numbers = numbers or Numbers()
        self._line = Line(settings, station_id)
        self._thread = ThreadPoolExecutor(1, thread_name_prefix=f"modem {settings.name}")
        self._probing: asyncio.Future[Outcome] | None = None
        self._calls: set[threading.Event] = set()  # setting one hangs its call up
        self._closed = False

    def serves(self, address: str) -> bool:
        return self._numbers.serves(self, address)

    async def send(self, payload: Document, job: Job) -> Outcome:
        number = re.sub(r"[ ().-]", "", self._dial(job.address))
        if not _DIALLABLE.fullmatch(number):
            # Not the route's fault: it would be taken out, and the number would never fail.
            return Outcome(Verdict.TRY_LATER, f"{number[:100]!r} cannot be dialled")
        cancelled = threading.Event()
        self._calls.add(cancelled)
        try:
            if self._probing and not self._probing.done():
                # The probe is doing just what this call would have to do first.
                probed = await asyncio.shield(self._probing)
                if probed.verdict is Verdict.ROUTE_DOWN:
                    return probed
            call = Call(await self._numbers.limits(job, payload))
            outcome = await self._run(lambda: self._line.send(number, payload, call, cancelled))
            trace = call.trace if call.answered else ()
            return await self._numbers.conclude(self, job, call.limits, outcome, trace)
        finally:
            cancelled.set()  # whatever comes next queues behind the hang-up
            self._calls.discard(cancelled)

    async def probe(self) -> Outcome:
        if self._calls:
            return Outcome(Verdict.ACCEPTED, "in a call")
        if not self._probing or self._probing.done():
            self._probing = asyncio.ensure_future(self._run(self._line.probe))
        return self._numbers.note_health(self, await asyncio.shield(self._probing))

    async def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        self._numbers.retire(self)
        for cancelled in self._calls:
            cancelled.set()
        closing = asyncio.wrap_future(self._thread.submit(self._line.close))
        self._thread.shutdown(wait=False)
        await asyncio.shield(closing)

    async def _run(self, work: Callable[[], Outcome]) -> Outcome:
        if self._closed:
            return Outcome(Verdict.ROUTE_DOWN, "this line has been closed")
        return await asyncio.wrap_future(self._thread.submit(work))

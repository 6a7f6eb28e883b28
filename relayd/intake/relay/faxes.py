"""A HylaFAX server as a source: each received fax is forwarded once, as an email with a PDF.

A fax is a picture from anyone, so it is never taken for a bulletin. Nothing on the server changes.
"""

import asyncio
from dataclasses import replace
from datetime import datetime, timedelta

from relayd.channels.base import Attachment
from relayd.channels.fax.export import tiff_to_pdf
from relayd.channels.fax.hylafax.client import Client, connect
from relayd.channels.fax.hylafax.protocol import HfaxdError, ReceivedFax
from relayd.clock import iso
from relayd.config.relay import RelayFaxServer
from relayd.dispatch.submission import Notice, Submission
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError
from relayd.intake.relay.audience import everyone
from relayd.intake.relay.intake import RelayIntake, arrival_id, log_arrival
from relayd.intake.relay.rules import addressees
from relayd.journal import arrivals
from relayd.journal.arrivals import Arrival, Disposition
from relayd.journal.tables import Writer

POLL_SECONDS = 5
MAX_PDF_BYTES = 7_000_000  # in Base64, under the 10 MB that mail servers take by default
PDFS_A_DAY = 100_000_000  # bytes: anyone can ring, and the journal keeps each PDF
FETCH_TRIES = 3


async def run(intake: RelayIntake, server: RelayFaxServer) -> None:
    await _Forwarder(intake, server).run()


class _Forwarder:
    def __init__(self, intake: RelayIntake, server: RelayFaxServer) -> None:
        self._intake, self._queue, self._server = intake, intake.queue, server
        self._done: set[str] = set()  # only spares the journal a look at each poll
        self._tries: dict[str, int] = {}

    async def run(self) -> None:
        since = await self._queue.journal.write(self._start_of_record)
        failures = 0
        try:
            while True:
                try:
                    async with connect(self._server) as client:
                        await self._look(client, since)
                    failures, words = 0, None
                except (HfaxdError, InputError) as error:
                    failures, words = failures + 1, f"received faxes are not forwarded: {error}"
                self._intake.report(self._server.name, "fax", words if failures > 1 else None)
                await asyncio.sleep(POLL_SECONDS)
        finally:
            self._intake.report(self._server.name, "fax", None)

    def _start_of_record(self, tx: Writer) -> datetime:
        """A server seen for the first time may hold years of faxes, which are left alone."""
        mark = f"relay:faxes:{self._server.name}"
        if tx.mark(mark) is None:
            age = timedelta(seconds=self._intake.settings.max_age)
            tx.set_mark(mark, iso(self._queue.now() - age))
        return datetime.fromisoformat(tx.mark(mark))

    async def _look(self, client: Client, since: datetime) -> None:
        faxes = {
            arrival_id(self._server.name, f"{fax.name} {iso(fax.time)}"): fax
            for fax in await client.received()
            if fax.complete and fax.time >= since
        }
        self._done &= faxes.keys()
        for id, fax in faxes.items():
            if id not in self._done:
                await self._forward(client, id, fax)
                self._done.add(id)
                self._tries.pop(id, None)

    async def _forward(self, client: Client, id: str, fax: ReceivedFax) -> None:
        queue, name = self._queue, self._server.name
        if await queue.journal.read(lambda tx: arrivals.find(tx, id)):
            return
        contacts = addressees(self._server.groups, ("email",), everyone(queue.setup))
        if not contacts:
            raise InputError("its groups hold no email address; add one to the roster")
        pdf, fault = await self._fetch(client, id, fax)
        at = min(fax.time, queue.now())
        subject = f"Fax received from {fax.sender or 'an unnamed sender'}"
        text = (
            f"The fax server {name} received a fax at {iso(fax.time)}.\n\n"
            f"Sender's id: {fax.sender or 'none'} (a caller can give any id)\n"
            f"Pages: {fax.pages}\nFile: {fax.name}\n\n"
            + (f"It is not attached: {fault}.\n" if fault else "It is attached.\n")
        ).encode()
        file = Attachment(f"{fax.name.rpartition('.')[0]}.pdf", "application/pdf", pdf)
        notice = Notice(subject, attachments=(file,) if pdf else ())
        prepared = await queue.prepare(
            Submission(
                text, f"relay {name}", ts0=at, contacts=tuple(contacts), again=True, notice=notice
            )
        )
        arrival = Arrival(id, at, name, Disposition.RELAYED, text, kind="fax", sender=fax.sender)

        def forward(txn: QueueTransaction) -> Arrival:
            if known := arrivals.find(txn.journal, id):
                return known
            mark, today = self._quota()
            txn.journal.set_mark(mark, {today: txn.journal.mark(mark, {}).get(today, 0) + len(pdf)})
            entry = txn.accept(prepared).entry
            return arrivals.save(
                txn.journal, replace(arrival, bulletin=entry.id, title=entry.title)
            )

        log_arrival(await queue.transact(forward))

    async def _fetch(self, client: Client, id: str, fax: ReceivedFax) -> tuple[bytes, str]:
        """The PDF, or why there is none."""
        mark, today = self._quota()
        used = await self._queue.journal.read(lambda tx: tx.mark(mark, {}).get(today, 0))
        self._tries[id] = self._tries.get(id, 0) + 1
        if self._tries[id] > FETCH_TRIES:
            return b"", "the server does not hand it over; read it there"
        if used >= PDFS_A_DAY:
            return b"", "too many faxes have come today; read it on the fax server"
        tiff = await client.fetch(fax.name)
        try:
            pdf = await asyncio.to_thread(tiff_to_pdf, tiff)
        except InputError as error:
            return b"", str(error)
        if len(pdf) > MAX_PDF_BYTES:
            return b"", "it is too large for an email; read it on the fax server"
        return pdf, ""

    def _quota(self) -> tuple[str, str]:
        return f"relay:fax-bytes:{self._server.name}", self._queue.now().date().isoformat()

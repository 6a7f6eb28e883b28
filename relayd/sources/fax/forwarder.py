"""A HylaFAX server as a source: each received fax is passed on once, as an email or as a fax.

A fax is a picture from anyone, so only an officer can make a message of it. Nothing on the server
changes.
"""

import asyncio
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from io import BytesIO
from pathlib import Path

from PIL import TiffImagePlugin

from relayd.channels.base import Attachment
from relayd.channels.fax.document import tiff_to_pdf
from relayd.clock import iso
from relayd.dispatch.submission import Notice, Prepared, Submission
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError
from relayd.journal import arrivals, drops
from relayd.journal.arrivals import Arrival, Disposition
from relayd.journal.drops import Drop
from relayd.journal.tables import Writer
from relayd.net.hfaxd import Client, connect
from relayd.net.hfaxd.protocol import HfaxdError, ReceivedFax
from relayd.printable import one_line
from relayd.relay.audience import everyone, fax_submission
from relayd.relay.intake import RelayIntake, arrival_id, log_arrival
from relayd.relay.rules import addressees
from relayd.relay.trust import is_among
from relayd.sources.fax import RelayFaxServer

POLL_SECONDS = 5
MAX_PDF_BYTES = 7_000_000  # in Base64, under the 10 MB that mail servers take by default
PDFS_A_DAY = 100_000_000  # bytes: anyone can ring, and the journal keeps each PDF
FETCH_TRIES = 3
_STRANGER = b"This fax is not from an announced sender. Check it before you act on it.\n\n"
_ATTACHED = b"It is attached.\n"


async def run(intake: RelayIntake, server: RelayFaxServer) -> None:
    await _Forwarder(intake, server).run()


async def probe(server: RelayFaxServer, state_dir: Path) -> str:
    """Log in and list the received faxes. Fetches none."""
    try:
        async with connect(server) as client:
            return f"received faxes: {len(await client.received())}"
    except HfaxdError as error:
        raise InputError(str(error)) from None


class _Forwarder:
    def __init__(self, intake: RelayIntake, server: RelayFaxServer) -> None:
        self._intake, self._queue, self._server = intake, intake.queue, server
        self._done: set[str] = set()  # only spares the journal a look at each poll
        self._tries: dict[str, int] = {}
        self._old = 0  # faxes on the server that are from before the start of the record

    async def run(self) -> None:
        since = await self._queue.journal.write(self._start_of_record)
        failures = 0
        while True:
            try:
                async with connect(self._server) as client:
                    await self._look(client, since)
                failures, words = 0, None
            except (HfaxdError, InputError) as error:
                failures, words = failures + 1, f"received faxes are not forwarded: {error}"
            self._intake.report(self._server.name, "fax", words if failures > 1 else None)
            await asyncio.sleep(POLL_SECONDS)

    def _start_of_record(self, tx: Writer) -> datetime:
        """Return the time from which faxes count. A new server may hold years of older ones."""
        mark = f"relay:faxes:{self._server.name}"
        if tx.mark(mark) is None:
            age = timedelta(seconds=self._intake.settings.max_age)
            tx.set_mark(mark, iso(self._queue.now() - age))
        return datetime.fromisoformat(tx.mark(mark))

    async def _look(self, client: Client, since: datetime) -> None:
        listed = [fax for fax in await client.received() if fax.complete]
        faxes = {
            arrival_id(self._server.name, f"{fax.name} {iso(fax.time)}"): fax
            for fax in listed
            if fax.time >= since
        }
        self._done &= faxes.keys()
        for id, fax in faxes.items():
            if id not in self._done:
                await self._forward(client, id, fax)
                self._done.add(id)
                self._tries.pop(id, None)
        if len(old := [fax.name for fax in listed if fax.time < since]) != self._old:
            await self._queue.journal.write(lambda tx: self._count_old(tx, old))
            self._old = len(old)

    def _count_old(self, tx: Writer, names: list[str]) -> None:
        """Count the faxes from before the start of the record. Each poll lists them again."""
        name = self._server.name
        key = f"relay:old-faxes:{name}"
        if (more := len(names) - tx.own(key, 0)) > 0:
            drops.count(tx, name, Drop.HISTORY, names[-1], self._queue.now(), more)
        tx.set_own(key, len(names))

    async def _forward(self, client: Client, id: str, fax: ReceivedFax) -> None:
        queue, server = self._queue, self._server
        if await queue.journal.read(lambda tx: arrivals.find(tx, id)):
            return
        self._tries[id] = self._tries.get(id, 0) + 1
        tiff = await client.fetch(fax.name) if self._tries[id] <= FETCH_TRIES else b""
        caller = await asyncio.to_thread(_caller_number, tiff)
        announced = is_among((fax.sender, caller), server.senders)
        pdf, fault = await self._pdf(tiff, announced)
        arrival = Arrival(
            id,
            min(fax.time, queue.now()),
            server.name,
            Disposition.RELAYED,
            _description(server.name, fax, caller, fault),
            kind="fax",
            sender=fax.sender,
            title=one_line(f"Fax received from {fax.sender or caller or 'an unnamed sender'}", 200),
            trusted=announced,
            way_back=(fax.sender, caller),
        )
        sends, pages = await self._email(arrival, fax, pdf), tiff if pdf else b""
        if "fax" in server.channels:
            reason = fault or self._doubt(arrival)
            try:
                if not reason:
                    sends += [await queue.prepare(fax_submission(queue.setup, arrival, pages))]
            except InputError as error:
                reason = str(error)
            if reason:
                arrival = replace(arrival, state=Disposition.HELD, reason=reason)
        elif not sends and not arrival.trusted and server.unverified_groups:
            arrival = replace(arrival, state=Disposition.HELD, reason=self._doubt(arrival))
        elif not sends:
            raise InputError("its groups have no email address; add one to the roster")

        def forward(txn: QueueTransaction) -> Arrival:
            if known := arrivals.find(txn.journal, id):
                return known
            (mark, today), size = self._quota(), len(pdf) + len(pages)
            txn.journal.set_mark(mark, {today: txn.journal.mark(mark, {}).get(today, 0) + size})
            sent = tuple(txn.accept(each).entry.id for each in sends)
            kept = replace(arrival, bulletin=sent[-1] if sent else None, notices=sent)
            arrivals.save(txn.journal, kept)
            if pages:
                arrivals.keep_mail(txn.journal, id, arrival_id(id, "pages"), pages)
            return kept

        log_arrival(await queue.transact(forward))
        queue.announce()

    async def _email(self, arrival: Arrival, fax: ReceivedFax, pdf: bytes) -> list[Prepared]:
        server = self._server
        own_groups = () if arrival.trusted else server.unverified_groups
        contacts = addressees(own_groups or server.groups, ("email",), everyone(self._queue.setup))
        if not (contacts and (own_groups or "email" in server.channels)):
            return []
        is_strangers = not arrival.trusted and (server.senders or own_groups)
        subject = f"UNVERIFIED: {arrival.title}" if is_strangers else arrival.title
        file = Attachment(f"{fax.name.rpartition('.')[0]}.pdf", "application/pdf", pdf)
        email = Submission(
            (_STRANGER if is_strangers else b"") + arrival.raw + (_ATTACHED if pdf else b""),
            f"relay {arrival.source}",
            ts0=arrival.at,
            contacts=tuple(contacts),
            again=True,
            notice=Notice(subject, attachments=(file,) if pdf else ()),
        )
        return [await self._queue.prepare(email)]

    def _doubt(self, arrival: Arrival) -> str:
        """Return why a person must decide whether it is faxed on; empty if nobody need."""
        if not arrival.trusted:
            return "neither its fax id nor its caller's number is among the announced senders"
        if self._queue.now() - arrival.at > timedelta(seconds=self._intake.settings.max_age):
            return f"it came at {arrival.at:%H:%M UTC, %d %b %Y}, which is too long ago"
        return ""

    async def _pdf(self, tiff: bytes, announced: bool) -> tuple[bytes, str]:
        """Return the PDF, or why there is none. Announced senders have room beyond strangers'."""
        mark, today = self._quota()
        used = await self._queue.journal.read(lambda tx: tx.mark(mark, {}).get(today, 0))
        if not tiff:
            return b"", "the server does not hand it over; read it there"
        if used >= (2 * PDFS_A_DAY if announced else PDFS_A_DAY):
            return b"", "too many faxes have come today; read it on the fax server"
        try:
            pdf = await asyncio.to_thread(tiff_to_pdf, tiff)
        except InputError as error:
            return b"", str(error)
        if len(pdf) > MAX_PDF_BYTES:
            return b"", "it is too large to pass on; read it on the fax server"
        return pdf, ""

    def _quota(self) -> tuple[str, str]:
        return f"relay:fax-bytes:{self._server.name}", self._queue.now().date().isoformat()


def _caller_number(tiff: bytes) -> str:
    """Return the number that the line gave. HylaFAX writes it below the sender's id."""
    # Pillow has no one exception for a damaged file. The damage is reported with the PDF.
    with suppress(Exception), TiffImagePlugin.TiffImageFile(BytesIO(tiff)) as image:
        return one_line(image.tag_v2[TiffImagePlugin.IMAGEDESCRIPTION].split("\n")[1], 40)
    return ""


def _description(server: str, fax: ReceivedFax, caller: str, fault: str) -> bytes:
    return (
        f"The fax server {server} received a fax at {fax.time:%H:%M:%S UTC, %d %b %Y}.\n\n"
        f"Sender's id: {fax.sender or 'none'} (a caller can give any id)\n"
        + (f"Caller's number: {caller}\n" if caller else "")
        + f"Pages: {fax.pages}\nFile: {fax.name}\n\n"
        + (f"It is not attached: {fault}.\n" if fault else "")
    ).encode()

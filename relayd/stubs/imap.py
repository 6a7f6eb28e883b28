"""An IMAP server on loopback with one read-only folder."""

import asyncio
import codecs
import re
import secrets
from contextlib import suppress
from datetime import datetime
from email.utils import format_datetime
from pathlib import Path
from typing import Self

from relayd import clock
from relayd.stubs import StreamStub

SCAN_SECONDS = 0.2
MAX_FILE_BYTES = 32 * 2**20  # the rest of a file is left out


class ImapStub(StreamStub):
    """Listens on `port` while it is entered, and needs no login.

    Its mail is what `add` is given, and the .eml files that are put in `folder`.
    """

    def __init__(self, folder: Path | None = None) -> None:
        super().__init__()
        self.folder = folder
        self.mail: dict[int, tuple[bytes, datetime]] = {}  # by UID
        self._validity = 1 + secrets.randbelow(2**31)
        self._last_uid = 0
        self._idling: set[asyncio.StreamWriter] = set()
        self._untold: set[asyncio.StreamWriter] = set()

    async def __aenter__(self) -> Self:
        if self.folder:
            await asyncio.to_thread(self.folder.mkdir, parents=True, exist_ok=True)
            there = await asyncio.to_thread(_files, self.folder)
            await self._load(there)
            self.spawn(self._scan(self.folder, there))
        return await super().__aenter__()

    def add(self, raw: bytes, received: datetime | None = None) -> int:
        self._last_uid += 1
        self.mail[self._last_uid] = re.sub(rb"(?<!\r)\n", b"\r\n", raw), received or clock.now()
        self._untold.update(self.links)
        for client in self._idling:
            self._tell(client)
        return self._last_uid

    async def _scan(self, folder: Path, taken: set[tuple[int, Path]]) -> None:
        before = set(taken)
        while True:
            await asyncio.sleep(SCAN_SECONDS)
            now = await asyncio.to_thread(_files, folder)
            settled = (now & before) - taken  # a file that has just changed may be half written
            await self._load(settled)
            before, taken = now, taken | settled

    async def _load(self, files: set[tuple[int, Path]]) -> None:
        for _, path in sorted(files):
            with suppress(OSError):
                self.add(await asyncio.to_thread(_read, path))

    async def talk(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(b"* PREAUTH the stub needs no login\r\n")
        try:
            with suppress(OSError, ValueError):
                while line := await reader.readline():
                    tag, _, command = line.strip().partition(b" ")
                    await self._answer(tag, command.decode().upper(), reader, writer)
                    await writer.drain()
        finally:
            self._idling.discard(writer)
            self._untold.discard(writer)

    async def _answer(
        self, tag: bytes, command: str, reader: asyncio.StreamReader, client: asyncio.StreamWriter
    ) -> None:
        if command == "IDLE":
            client.write(b"+ idling\r\n")
            self._tell(client)
            self._idling.add(client)
            await reader.readline()
            self._idling.discard(client)
        elif (data := self._data(command)) is None:
            client.write(tag + b" BAD the stub only reads\r\n")
            return
        else:
            client.write(data)
            self._tell(client)
        client.write(tag + b" OK done\r\n")

    def _data(self, command: str) -> bytes | None:
        if command == "NOOP":
            return b""
        if command == "CAPABILITY":
            return b"* CAPABILITY IMAP4rev1 IDLE\r\n"
        if command.startswith("EXAMINE "):
            facts = len(self.mail), self._validity, self._last_uid + 1
            return b"* %d EXISTS\r\n* OK [UIDVALIDITY %d] .\r\n* OK [UIDNEXT %d] .\r\n" % facts
        if search := re.fullmatch(r"UID SEARCH UID (\d+):\*(?: SINCE (\S+))?", command):
            first = min(int(search[1]), max(self.mail, default=0))
            day = datetime.strptime(f"{search[2] or '1-Jan-1970'} Z", "%d-%b-%Y %z")
            uids = (uid for uid, (_, at) in self.mail.items() if uid >= first and at >= day)
            return b"* SEARCH%s\r\n" % b"".join(b" %d" % uid for uid in uids)
        if search := re.fullmatch(r"UID SEARCH UID (\d+):\* OR HEADER CONTENT-TYPE .*", command):
            uids = (u for u, (raw, _) in self.mail.items() if u >= int(search[1]) and _report(raw))
            return b"* SEARCH%s\r\n" % b"".join(b" %d" % uid for uid in uids)
        if fetch := re.fullmatch(r"UID FETCH (\d+) \((.*)\)", command):
            return self._fetch(int(fetch[1]), fetch[2])
        return None

    def _fetch(self, uid: int, items: str) -> bytes:
        if uid not in self.mail:
            return b""
        raw, received = self.mail[uid]
        if items.startswith("BODY.PEEK[HEADER]"):
            head = b"".join(raw.partition(b"\r\n\r\n")[:2])
            data = b"BODY[HEADER]<0> {%d}\r\n%s" % (len(head), head)
        elif items == "BODY.PEEK[]":
            data = b"BODY[] {%d}\r\n%s" % (len(raw), raw)
        else:
            at = format_datetime(received)[5:].replace(" ", "-", 2).encode()
            data = b'RFC822.SIZE %d INTERNALDATE "%s"' % (len(raw), at)
        return b"* %d FETCH (UID %d %s)\r\n" % (list(self.mail).index(uid) + 1, uid, data)

    def _tell(self, client: asyncio.StreamWriter) -> None:
        if client in self._untold:
            self._untold.discard(client)
            client.write(b"* %d EXISTS\r\n" % len(self.mail))


def _report(raw: bytes) -> bool:
    head = raw.partition(b"\r\n\r\n")[0]
    return bool(re.search(rb"(?im)^(content-type:.*multipart/report|from:.*mailer-daemon)", head))


def _files(folder: Path) -> set[tuple[int, Path]]:
    """Each message's file, after the time of its last change."""
    files = set()
    for path in folder.glob("[!.]*.[eE][mM][lL]"):
        with suppress(OSError):
            if path.is_file():
                files.add((path.stat().st_mtime_ns, path))
    return files


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        raw = file.read(MAX_FILE_BYTES)
    # Editors save what no mail server would hold.
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raw = raw.decode("utf-16", "replace").encode()
    return raw.removeprefix(codecs.BOM_UTF8).lstrip()

"""A folder of GTS files as a source: accumulated files, or one bulletin to a file."""

import asyncio
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from relayd.bulletin.decode import decode
from relayd.bulletin.heading import unwrap
from relayd.errors import InputError
from relayd.formats.wmo import ETX, MAX_FILE_BYTES, Frame, read_file
from relayd.journal.drops import Drop
from relayd.relay.audience import gateways_to
from relayd.relay.intake import Incoming, RelayIntake
from relayd.sources.folder import File, probe_folder, watch
from relayd.sources.gts import RelayFolder
from relayd.sources.gts.traffic import traffic_of

_HEADING_IN_NAME = re.compile(r"A_([A-Z]{4}[0-9]{2})([A-Z][A-Z0-9]{3})([0-9]{6})([A-Z]{3})?_C_")
_AT_A_TIME = 100  # messages, before the event loop gets a turn


async def run(intake: RelayIntake, folder: RelayFolder) -> None:
    async def take(file: File) -> None:
        config = intake.queue.setup.config
        into_it = gateways_to(config, lambda e: e.scheme == "file" and Path(e.path) == folder.path)
        if not (frames := await asyncio.to_thread(messages, file.name, file.content)):
            traffic.drop(Drop.EMPTY, file.name)
        for number, frame in enumerate(frames):
            if traffic.admits(frame, file.name):
                await intake.take(
                    Incoming(
                        key=f"{file.key}.{number}",
                        source=folder.name,
                        kind="folder",
                        sender=file.name,
                        at=file.arrived,
                        raw=frame.raw,
                        headings=folder.headings,
                        cap_senders=folder.cap_senders,
                        doubt=frame.fault,
                        way_back=(*folder.gateways, *into_it),
                    )
                )
            elif not number % _AT_A_TIME:
                await asyncio.sleep(0)
            traffic.follow(frame, "its files")

    async def refused(name: str, reason: str) -> None:
        traffic.drop(Drop.REFUSED, f"{name}: {reason}")
        where = folder.path / "refused"
        intake.report_once(
            folder.name, "refused", f"{name} was not read, and is in {where}: {reason}"
        )

    async with traffic_of(intake, folder) as traffic:
        problems, state_dir = intake.problems, intake.queue.journal.state_dir
        await watch(folder.path, take, MAX_FILE_BYTES, problems, refused, _is_whole, state_dir)


async def probe(folder: RelayFolder, state_dir: Path) -> str:
    return await probe_folder(folder.path, state_dir)


def _is_whole(content: bytes) -> bool:
    """Return whether a file ends with a message's ETX, and perhaps the closing dummy."""
    return content[-20:].rstrip(b"0\r\n").endswith(b"\n" + ETX)


def messages(name: str, content: bytes) -> list[Frame]:
    """Return a file's messages. A text alone may have its heading in the name (Att. II-15)."""
    found = read_file(content)
    if len(found) == 1 and (named := _HEADING_IN_NAME.match(name.upper())):
        line, raw = " ".join(filter(None, named.groups())), found[0].raw
        if raw.startswith((b"GRIB", b"BUFR")):
            return [replace(found[0], raw=f"{line}\n".encode() + raw)]
        with suppress(InputError):
            heading, text = unwrap(decode(raw)[0])
            if heading is None:
                return [replace(found[0], raw=f"{line}\n{text}\n".encode(errors="replace"))]
    return found

"""A folder of GTS files as a source: accumulated files, or one bulletin to a file."""

import asyncio
import re
from contextlib import suppress
from pathlib import Path

from relayd.bulletin.decode import decode
from relayd.bulletin.envelope import unwrap
from relayd.channels.gts import SPEC as GTS
from relayd.config.relay import RelayFolder
from relayd.errors import InputError
from relayd.formats.wmo import MAX_FILE_BYTES, split_file
from relayd.intake.folder import File, watch
from relayd.intake.relay.intake import Incoming, RelayIntake

_HEADING_IN_NAME = re.compile(r"A_([A-Z]{4}[0-9]{2})([A-Z][A-Z0-9]{3})([0-9]{6})([A-Z]{3})?_C_")


async def run(intake: RelayIntake, folder: RelayFolder) -> None:
    async def take(file: File) -> None:
        gts = intake.queue.setup.config.of(GTS)
        into_it = [
            gateway.name
            for gateway in (gts.gateways if gts else ())
            if any(e.scheme == "file" and Path(e.path) == folder.path for e in gateway.endpoints)
        ]
        for number, raw in enumerate(await asyncio.to_thread(messages, file.name, file.content)):
            await intake.take(
                Incoming(
                    key=f"{file.key}.{number}",
                    source=folder.name,
                    kind="folder",
                    sender=file.name,
                    at=file.arrived,
                    raw=raw,
                    headings=folder.headings,
                    way_back=(*folder.gateways, *into_it),
                )
            )

    await watch(folder.path, take, MAX_FILE_BYTES, intake.problems)


def messages(name: str, content: bytes) -> list[bytes]:
    """A file may hold the text alone, and have the heading in its name (Att. II-15)."""
    found = split_file(content)
    if len(found) == 1 and (named := _HEADING_IN_NAME.match(name.upper())):
        with suppress(InputError):
            heading, text = unwrap(decode(found[0])[0])
            if heading is None:
                line = " ".join(filter(None, named.groups()))
                return [f"{line}\n{text}\n".encode(errors="replace")]
    return found

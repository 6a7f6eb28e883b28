"""Loopback peers that belong to no single channel. They speak the real protocols."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from itertools import count
from pathlib import Path
from typing import Any, Self


class StreamStub(ABC):
    """A TCP server that listens on a free `port` of 127.0.0.1 while it is entered."""

    def __init__(self, port: int = 0) -> None:
        self.port = port
        self.links: set[asyncio.StreamWriter] = set()
        self._tasks: set[asyncio.Task[None]] = set()

    @abstractmethod
    async def talk(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Serve one connection, which is closed afterwards."""

    async def __aenter__(self) -> Self:
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", self.port)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run `work` until it ends, or the stub does."""
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    def hang_up(self) -> None:
        for link in self.links:
            link.transport.abort()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        def ended(_: object) -> None:
            self.links.discard(writer)
            writer.close()

        self.links.add(writer)
        self.spawn(self.talk(reader, writer)).add_done_callback(ended)


def keep(folder: Path, name: Callable[[int], str], content: bytes) -> None:
    """Write a new file, under the first of `name(1)`, `name(2)`, ... that is not taken."""
    folder.mkdir(parents=True, exist_ok=True)
    for number in count(1):
        try:
            with (folder / name(number)).open("xb") as file:
                file.write(content)
        except FileExistsError:
            continue
        return

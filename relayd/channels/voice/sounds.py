"""The web server from which an exchange fetches the sounds of its calls.

It listens only on the address by which this host reaches the exchange. A sound has a random name,
and is there only for as long as it is being played.
"""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from aiohttp import web
from yarl import URL


@dataclass
class Sound:
    url: str
    content: bytes
    fetched: bool = False


class SoundServer:
    def __init__(self, public_host: str | None, port: int | None) -> None:
        self._public_host, self._port = public_host, port or 0
        self._sounds: dict[str, Sound] = {}
        self._runner: web.ServerRunner | None = None
        self._address = ""
        self.origin = URL()

    async def listen(self, address: str) -> None:
        """Start to listen, or move to another address. Raises OSError."""
        if address == self._address:
            return
        await self.close()
        self._runner = web.ServerRunner(
            web.Server(self._serve, access_log=None), shutdown_timeout=1
        )
        await self._runner.setup()
        await web.TCPSite(self._runner, address, self._port).start()
        self._address, port = address, self._runner.addresses[0][1]
        self.origin = URL.build(scheme="http", host=self._public_host or address, port=port)

    @contextmanager
    def offer(self, content: bytes) -> Iterator[Sound]:
        # Asterisk keeps what it has fetched under its name, so no name may come twice. It cuts the
        # path of its copy to the length of the URL, so the name is long.
        name = f"{secrets.token_hex(60)}.wav"
        self._sounds[name] = Sound(str(self.origin / name), content)
        try:
            yield self._sounds[name]
        finally:
            del self._sounds[name]

    async def close(self) -> None:
        if runner := self._runner:
            self._runner, self._address = None, ""
            await runner.cleanup()

    async def _serve(self, request: web.BaseRequest) -> web.Response:
        if (sound := self._sounds.get(request.path[1:])) is None:
            return web.Response(status=404)
        sound.fetched = True
        return web.Response(body=sound.content, content_type="audio/wav")

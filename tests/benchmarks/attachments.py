"""How much later do the GTS and the SMS go out if the emails carry the largest attachment?

python -m tests.benchmarks.attachments [ROUNDS]

A real daemon sends to 100 email addresses, 10 telephones and one gateway, all on loopback. The
times count from the start of the request, so they include the upload.
"""

import asyncio
import base64
import json
import os
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import aiohttp
from aiohttp import web

from relayd.engine.operations.bulletins import MAX_ATTACHED_BYTES
from tests.benchmarks.common import Row, print_table
from tests.lab.needs import free_port
from tests.live import SAMPLES, Site

EMAILS, PHONES = 100, 10
UNCHANGED = 1.15  # the target is no delay; this allows for the noise between runs
CONFIG = """state_dir = "state"
recipients = "recipients.csv"
[email]
from = "tsunami@centre.example"
servers = [{{ host = "127.0.0.1", port = {smtp}, security = "none" }}]
[gts]
alert_heading = "WEME40 XXXX"
gateways = [{{ url = "tcp://127.0.0.1:{gts}" }}]
[[sms.providers]]
url = "form://127.0.0.1:{sms}/?-to={{number}}"
"""
ROSTER = "country,institution,email,sms\n" + "".join(
    f"Greece,Unit {n},unit{n}@gr.example,{f'+1 202 555 01{n:02}' if n < PHONES else ''}\n"
    for n in range(EMAILS)
)


class Peers:
    """The far ends. They note when each message has arrived, and keep nothing."""

    def __init__(self):
        self.times = {"gts": [], "sms": [], "email": []}

    async def gts(self, reader, writer):
        while data := await reader.read(65536):
            self.times["gts"] += [time.monotonic()] * data.count(b"\x03")
        writer.close()

    async def sms(self, request):
        self.times["sms"].append(time.monotonic())
        return web.Response(status=202)

    async def smtp(self, reader, writer):
        writer.write(b"220 ready\r\n")
        addressees = 0
        while line := await reader.readline():
            addressees += line.startswith(b"RCPT")
            if line.startswith(b"DATA"):
                writer.write(b"354 go on\r\n")
                tail = b""
                while not tail.endswith(b"\r\n.\r\n") and (data := await reader.read(1 << 20)):
                    tail = tail[-5:] + data[-5:]
                self.times["email"] += [time.monotonic()] * addressees
                addressees = 0
            writer.write(b"250 ok\r\n")
        writer.close()

    async def after(self, start):
        """Wait for a whole message. Returns the milliseconds to each channel's first and last."""
        async with asyncio.timeout(120):
            while [len(each) for each in self.times.values()] != [1, PHONES, EMAILS]:
                await asyncio.sleep(0.05)
        found = {
            f"{which} {name}": (pick(times) - start) * 1000
            for name, times in self.times.items()
            for which, pick in (("first", min), ("last", max))
        }
        self.times = {name: [] for name in self.times}
        return found


async def measure(folder, rounds):
    peers, ports = Peers(), {name: free_port() for name in ("smtp", "gts", "sms")}
    for name in ("smtp", "gts"):
        await asyncio.start_server(getattr(peers, name), "127.0.0.1", ports[name])
    runner = web.ServerRunner(web.Server(peers.sms))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", ports["sms"]).start()
    site, results = Site(folder, CONFIG.format(**ports), ROSTER), {False: [], True: []}
    connector = aiohttp.UnixConnector(str(folder / "state/control.sock"))
    with site.daemon():
        async with aiohttp.ClientSession(connector=connector) as session:
            for number in range(2 * rounds + 2):
                text = (SAMPLES / "watch.txt").read_text().replace("001", f"{number + 1:03}")
                content = base64.b64encode(os.urandom(MAX_ATTACHED_BYTES)).decode()
                files = [{"name": "map.png", "base64": content}] if number % 2 else []
                body = json.dumps({"text": text, "attachments": files}).encode()
                await asyncio.sleep(0.5)
                start = time.monotonic()
                async with session.post("http://localhost/api/v1/bulletins", data=body) as answer:
                    assert answer.ok, await answer.text()
                results[bool(files)].append(await peers.after(start))
    rows = []
    for key in results[False][0]:
        # The first run of each kind only warms the daemon up.
        bare, laden = (median(each[key] for each in runs[1:]) for runs in results.values())
        limit = UNCHANGED if key in ("first gts", "first sms") else None
        rows += [
            Row(f"{key}, without a file", bare, "ms"),
            Row("  with a file", laden, "ms"),
            Row("  ratio", laden / bare, at_most=limit),
        ]
    return print_table(f"Attachments (median of {rounds})", rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not asyncio.run(measure(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 8)))

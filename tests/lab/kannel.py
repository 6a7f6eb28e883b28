"""A real Kannel on loopback, with its fake SMS centre standing in for the mobile network."""

import re
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.lab import needs

PASSWORD = "s3cret-of-the-lab"
CONFIG = """
group = core
admin-port = {admin}
admin-interface = 127.0.0.1
admin-password = {password}
smsbox-port = {box}
smsbox-interface = 127.0.0.1
box-allow-ip = 127.0.0.1
box-deny-ip = "*.*.*.*"

group = smsc
smsc = fake
port = {centre}
our-host = 127.0.0.1
connect-allow-ip = 127.0.0.1

group = smsbox
bearerbox-host = 127.0.0.1
sendsms-port = {http}
sendsms-interface = 127.0.0.1
global-sender = +12025550100

group = sendsms-user
username = relayd
password = {password}
max-messages = 10
"""


@dataclass
class Kannel:
    port: int
    log: Path

    def url(self, password=PASSWORD):
        """The URL that docs/sms.md gives."""
        return (
            f"form://127.0.0.1:{self.port}/cgi-bin/sendsms?method=GET"
            f"&-username=relayd&-password={password}&-to={{number}}&:message=text"
        )

    def received(self, count, coding="text"):
        """(number, text) of each SMS that reached the centre, once there are `count`."""

        def messages():
            return re.findall(rf"Got message \d+: <\S+ (\S+) {coding} (.*)>", self.log.read_text())

        _wait(lambda: len(messages()) >= count, f"{count} messages")
        return messages()


def _wait(condition, what):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, f"Kannel: gave up waiting for {what}"
        time.sleep(0.05)


def _listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def kannel(folder):
    programs = ("bearerbox", "smsbox", "/usr/lib/kannel/test/fakesmsc")
    bearerbox, smsbox, fakesmsc = map(needs.program, programs)
    ports = {name: needs.free_port() for name in ("admin", "box", "centre", "http")}
    config = folder / "kannel.conf"
    config.write_text(CONFIG.format(password=PASSWORD, **ports))
    with ExitStack() as stack:

        def start(program, *arguments):
            log = folder / f"{Path(program).name}.log"
            output = stack.enter_context(log.open("w"))
            process = subprocess.Popen(
                [program, *map(str, arguments)], stdout=output, stderr=output, cwd=folder
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return log

        start(bearerbox, config)
        _wait(lambda: _listening(ports["box"]) and _listening(ports["centre"]), "bearerbox")
        centre = start(fakesmsc, "-H", "127.0.0.1", "-r", ports["centre"], "-m", 0, "1 2 text x")
        box = start(smsbox, config)
        _wait(lambda: "Connected to bearerbox" in box.read_text(), "smsbox")
        yield Kannel(ports["http"], centre)

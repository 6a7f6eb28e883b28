"""A private, real HylaFAX server on softmodems."""

import os
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.lab import needs

SCRIPT = Path(__file__).with_name("hylafax.sh")
SENDER_ID, RECEIVER_ID = "+15550100", "+15550199"
OFFER_JBIG = "Class1JBIGSupport: true"  # Debian's receiver has it, but offers it only if told to


@dataclass(frozen=True)
class Hylafax:
    """On 127.0.0.1. User "secure" has the password "secret"; other names need none."""

    port: int
    spool: Path

    def received(self):
        """The TIFF files that the receiving modems wrote, oldest first."""
        return sorted((self.spool / "recvq").glob("fax*.tif"))


@contextmanager
def hylafax(send=(), receive=(), *, fast=True, queue_conf="", send_conf="", receive_conf=""):
    """Yields a server that dials on the ttys `send` and answers on the ttys `receive`.

    `fast=False` keeps HylaFAX's own modem reset pauses, for baselines. The `*_conf` strings are
    extra config lines.
    """
    needs.program("hfaxd")
    needs.root("HylaFAX")
    env = os.environ | {
        "PATH": needs.PATH,
        "FAST": str(int(fast)),
        "QUEUE_CONF": queue_conf,
        "SEND_CONF": send_conf,
        "RECV_CONF": receive_conf,
    }
    with needs.open_folder() as folder:
        server = Hylafax(needs.free_port(), folder / "s")
        ttys = [*send, "--", *receive] if receive else send
        start = [SCRIPT, "start", server.spool, str(server.port), *ttys]
        started = subprocess.run(start, env=env, capture_output=True, text=True, check=False)
        assert started.returncode == 0, started.stderr
        try:
            yield server
        finally:
            subprocess.run([SCRIPT, "stop", server.spool], check=True)

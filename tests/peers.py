"""Receivers that outlive any daemon: a mail server, a GTS socket and fax servers, on one thread."""

import asyncio
import threading
from collections import Counter
from contextlib import AsyncExitStack, contextmanager

from relayd.channels.fax.stubs.hfaxd import HfaxdStub
from relayd.stubs.phones import Phones
from tests.faulty.gts import SocketStub
from tests.faulty.smtp import SmtpStub


class Peers:
    def __init__(self, out, phones):
        self.out, self.phones = out, phones
        self.loop = asyncio.new_event_loop()
        self.stack = AsyncExitStack()

    def enter(self, stub):
        entering = self.stack.enter_async_context(stub)
        return asyncio.run_coroutine_threadsafe(entering, self.loop).result()

    def config(self, lines=2, top="", name="fax"):
        """A config that reaches these peers, with a fax server of its own."""
        fax = self.enter(HfaxdStub(self.out / name, self.phones, lines=lines))
        return f"""
recipients = "recipients.csv"
{top}
[email]
from = "tsunami@centre.example"
servers = [{{ host = "127.0.0.1", port = {self.smtp.port}, security = "none" }}]
[fax]
retry_delay = 0.2
servers = [{{ host = "127.0.0.1", port = {fax.port}, lines = {lines}, name = "{name}" }}]
[gts]
alert_heading = "WEME40 XXXX"
gateways = [{{ url = "{self.gts.url}" }}]
"""

    def mails(self):
        """How many each address got."""
        return Counter(message.recipient for message in list(self.smtp.received))

    def calls(self):
        """How often each number was rung, as +NNN."""
        return Counter({"+" + n.removeprefix("00"): c for n, c in dict(self.phones.calls).items()})


@contextmanager
def peers(out, call_seconds=0.1):
    made = Peers(out, Phones(call_seconds=call_seconds))
    thread = threading.Thread(target=made.loop.run_forever, daemon=True)
    thread.start()
    (out / "gts").mkdir(parents=True, exist_ok=True)
    try:
        made.smtp, made.gts = made.enter(SmtpStub()), made.enter(SocketStub(out / "gts"))
        yield made
    finally:
        asyncio.run_coroutine_threadsafe(made.stack.aclose(), made.loop).result(30)
        made.loop.call_soon_threadsafe(made.loop.stop)
        thread.join()
        made.loop.close()


def roster(size):
    """`size` institutions, each with an email address and a fax number."""
    rows = [f"Agency {n:03},a{n}@agency.example,+120255501{n:02}" for n in range(size)]
    return "\n".join(["institution,email,fax", *rows]) + "\n"

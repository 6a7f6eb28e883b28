"""An SMTP sink in a process of its own, which answers late, as a distant server does.

Every reply leaves `delay` seconds after its command arrived. So the delay acts as a round trip:
pipelined commands share it. The sink offers PIPELINING, and CHUNKING on request.

    with smtp_sink(delay=0.02) as sink:
        started = time.time()
        send_62_messages_to(sink.port)
        seconds = sink.wait_for(62).last - started
"""

import asyncio
import socket
import subprocess
import sys
import time
from collections import deque
from contextlib import contextmanager
from typing import NamedTuple

REPLIES = {
    b"EHLO": b"250-sink.test\r\n250 PIPELINING\r\n",
    b"DATA": b"354 go on\r\n",
    b"QUIT": b"221 bye\r\n",
}
OK = b"250 ok\r\n"
END = b"\r\n.\r\n"


class Tally(NamedTuple):
    count: int  # recipients accepted
    last: float  # `time.time()` when the latest acceptance was sent


class Sink:
    def __init__(self, port):
        self.port = port

    def wait_for(self, count, timeout=120):
        """Block until `count` recipients were accepted, and start counting anew."""
        with (
            socket.create_connection(("127.0.0.1", self.port), timeout) as link,
            link.makefile("rb") as replies,
        ):
            link.sendall(b"WAIT %d\r\n" % count)
            accepted, last = next(r for r in replies if r.startswith(b"211")).split()[1:]
        return Tally(int(accepted), float(last))


@contextmanager
def smtp_sink(delay=0.02, chunking=False):
    command = [sys.executable, __file__, str(delay), *["chunking"] * chunking]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield Sink(int(process.stdout.readline()))


class Ledger:
    def __init__(self):
        self.count, self.last, self.watcher = 0, 0.0, None

    def add(self, recipients):
        if recipients:
            self.count, self.last = self.count + recipients, time.time()
        if self.watcher and self.count >= self.watcher[0]:
            self.watcher[1].write(f"211 {self.count} {self.last}\r\n".encode())
            self.count, self.watcher = 0, None


class Conversation(asyncio.Protocol):
    def __init__(self, delay, ledger):
        self.delay, self.ledger = delay, ledger
        self.unread, self.in_body, self.recipients = b"", False, 0
        self.chunk = None  # the size of the one being read, and whether it is the last
        self.due = deque()

    def connection_made(self, transport):
        self.transport = transport
        self.answer(b"220 sink.test\r\n", 0)

    def data_received(self, data):
        self.unread += data
        replies, accepted = b"", 0
        while True:
            if self.chunk:
                size, last = self.chunk
                if len(self.unread) < size:
                    break
                self.unread, self.chunk = self.unread[size:], None
                replies, accepted = replies + OK, accepted + self.recipients * last
            if (mark := END if self.in_body else b"\r\n") not in self.unread:
                break
            text, _, self.unread = self.unread.partition(mark)
            if self.in_body:
                replies, accepted, self.in_body = replies + OK, accepted + self.recipients, False
            elif (verb := text[:4].upper()) == b"WAIT":
                self.ledger.watcher = int(text[4:]), self.transport
                self.ledger.add(0)
            elif verb == b"BDAT":
                self.chunk = int(text.split()[1]), text.upper().endswith(b"LAST")
            else:
                self.recipients = 0 if verb == b"MAIL" else self.recipients + (verb == b"RCPT")
                self.in_body = verb == b"DATA"
                replies += REPLIES.get(verb, OK)
        if replies:
            self.answer(replies, accepted)

    def answer(self, replies, accepted):
        self.due.append((replies, accepted))
        asyncio.get_running_loop().call_later(self.delay, self.send_next)

    def send_next(self):
        replies, accepted = self.due.popleft()
        if not self.transport.is_closing():
            self.transport.write(replies)
            self.ledger.add(accepted)


async def serve(delay):
    ledger = Ledger()
    server = await asyncio.get_running_loop().create_server(
        lambda: Conversation(delay, ledger), "127.0.0.1", 0, backlog=512
    )
    print(server.sockets[0].getsockname()[1], flush=True)
    await asyncio.to_thread(sys.stdin.read)  # ends with the parent


if __name__ == "__main__":
    if "chunking" in sys.argv:
        REPLIES[b"EHLO"] = b"250-sink.test\r\n250-CHUNKING\r\n250 PIPELINING\r\n"
    asyncio.run(serve(float(sys.argv[1])))

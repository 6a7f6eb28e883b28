"""A telephone exchange for softmodems: a few lines that dial, and a modem for each number.

It passes IAX2 packets to the modem of the number that was dialled, or gives a busy signal.
A number without a modem rings for ever.
`exchange` runs this file in network and mount namespaces of its own, as softmodems.sh explains.
"""

import json
import selectors
import socket
import struct
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

MODEM_PORTS, EXCHANGE_PORTS = 5000, 6000
FULL_FRAME = struct.Struct(">HHIBBBB")  # calls from and to, time, sequence out and in, its kind
NEW, ACK, ACCEPT, RINGING, BUSY = (6, 1), (6, 4), (6, 7), (4, 3), (4, 5)
CALLED_NUMBER, SLINEAR = 1, b"\x09\x04\x00\x00\x00\x40"


@contextmanager
def exchange(folder, lines, numbers, busy_once):
    """Makes the ptys a0, a1, ... that dial, and b0, b1, ... for `numbers`, as they are dialled."""
    plan = json.dumps([str(folder), lines, numbers, busy_once])
    command = ["unshare", "--net", "--mount", sys.executable, __file__, plan]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"ready\n"
        yield  # closing its input ends it


def start_modem(stack, folder, name, index):
    settings = {
        "device": folder / name,
        "owner": "uucp:uucp",
        "mode": 660,
        "port": MODEM_PORTS + index,
        "refresh": 0,
        "server": f"127.0.0.1:{EXCHANGE_PORTS + index}",
        "peername": name,
        "secret": "unused",
        "codec": "slinear",
        "nojitterbuffer": "",
    }
    Path("/etc/iaxmodem", name).write_text("".join(f"{k} {v}\n" for k, v in settings.items()))
    log = stack.enter_context((folder / f"{name}.log").open("w"))
    modem = subprocess.Popen(["iaxmodem", name], stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    stack.callback(modem.wait)
    stack.callback(modem.kill)


def called_number(elements):
    while elements[0] != CALLED_NUMBER:
        elements = elements[2 + elements[1] :]
    return elements[2 : 2 + elements[1]].decode()


def switch(ports, lines, numbers, busy_once):
    selector = selectors.DefaultSelector()
    selector.register(sys.stdin, selectors.EVENT_READ)
    for index, port in enumerate(ports):
        selector.register(port, selectors.EVENT_READ, index)
    called, caller = {}, {}  # by a line and its call's id; by a called modem

    def send(index, packet):
        ports[index].sendto(packet, ("127.0.0.1", MODEM_PORTS + index))

    while True:
        for key, _ in selector.select():
            if (index := key.data) is None:
                return
            packet = key.fileobj.recv(2048)
            if index >= lines:
                if index in caller:
                    send(caller[index], packet)
                continue
            call, kind = int.from_bytes(packet[:2]) & 0x7FFF, None
            if packet[0] & 0x80:
                _, _, time, out, _, *kind = FULL_FRAME.unpack_from(packet)
                kind = tuple(kind)
            if kind == NEW and not packet[2] & 0x80:  # that bit marks a repeat
                number = called_number(packet[FULL_FRAME.size :])
                called[index, call] = None
                if number in busy_once or number not in numbers:
                    signal = BUSY if number in busy_once else RINGING
                    busy_once.discard(number)
                    send(index, FULL_FRAME.pack(0x8001, call, 1, 0, 1, *ACCEPT) + SLINEAR)
                    send(index, FULL_FRAME.pack(0x8001, call, 2, 1, 1, *signal))
                else:
                    called[index, call] = lines + numbers.index(number)
                    caller[called[index, call]] = index
            if called.get((index, call)):
                send(called[index, call], packet)
            elif kind not in (None, ACK, NEW):
                send(index, FULL_FRAME.pack(0x8001, call, time, 2, out + 1 & 255, *ACK))


def main(folder, lines, numbers, busy_once):
    folder = Path(folder)
    (folder / "conf").mkdir(parents=True)
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    subprocess.run(["mount", "--bind", folder / "conf", "/etc/iaxmodem"], check=True)
    names = [f"a{n}" for n in range(lines)] + [f"b{n}" for n in range(len(numbers))]
    with ExitStack() as stack:
        ports = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in names]
        for index, name in enumerate(names):
            ports[index].bind(("127.0.0.1", EXCHANGE_PORTS + index))
            start_modem(stack, folder, name, index)
        for name in names:  # a new pty echoes, which would feed the modem its own replies
            raw = 'until stty -F "$0" raw -echo 2>/dev/null; do sleep 0.1; done'
            subprocess.run(["sh", "-c", raw, folder / name], check=True, timeout=30)
        print("ready", flush=True)
        switch(ports, lines, numbers, set(busy_once))


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))

"""A network namespace with only loopback, and the processes that a test starts in it."""

import ctypes
import os
import subprocess
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.lab import needs

CLONE_NEWNET = 0x40000000
OWN_NAMESPACE = Path("/proc/thread-self/ns/net")


def _join(namespace_file):
    if ctypes.CDLL(None, use_errno=True).setns(namespace_file.fileno(), CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "setns failed")


class Namespace:
    def __init__(self, name, stack):
        self._path, self._stack = Path("/run/netns", name), stack
        self.prefix = (needs.program("nsenter"), f"--net={self._path}")

    @contextmanager
    def inside(self):
        """Moves this thread in. Sockets, threads and processes that it makes there stay in."""
        with OWN_NAMESPACE.open() as home, self._path.open() as target:
            _join(target)
            try:
                yield
            finally:
                _join(home)

    def start(self, command, log):
        """Starts a process that is killed when the namespace ends."""
        with log.open("ab") as output:
            process = subprocess.Popen(
                [*self.prefix, *command], stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process

    def lose_packets(self, share, from_port):
        """Drops at random that share of the UDP packets to ports from `from_port` upwards.

        Not every kernel has netem, so this is a classic BPF filter.
        """
        program = (
            (0x30, 0, 0, 23),  # load the IP protocol
            (0x15, 0, 5, 17),  # keep what is not UDP
            (0x28, 0, 0, 36),  # load the destination port
            (0x35, 0, 3, from_port),  # keep what is below
            (0x20, 0, 0, 0xFFFFF038),  # load a random number
            (0x35, 1, 0, int(share * 2**32)),  # keep if it is not below the share
            (0x06, 0, 0, 2),  # drop
            (0x06, 0, 0, 0),  # keep
        )
        code = ",".join([str(len(program)), *(" ".join(map(str, step)) for step in program)])
        tc = [*self.prefix, needs.program("tc")]
        subprocess.run([*tc, "qdisc", "add", "dev", "lo", "clsact"], check=True)
        rule = ["ingress", "protocol", "ip", "bpf", "da", "bytecode", code]
        subprocess.run([*tc, "filter", "add", "dev", "lo", *rule], check=True)


@contextmanager
def namespace():
    needs.root("a network namespace")
    ip, name = needs.program("ip"), f"relayd-{os.getpid()}-{uuid.uuid4().hex[:8]}"
    with ExitStack() as stack:
        subprocess.run([ip, "netns", "add", name], check=True)
        stack.callback(subprocess.run, [ip, "netns", "delete", name], check=True)
        subprocess.run([ip, "-n", name, "link", "set", "lo", "up"], check=True)
        # With 127.0.0.1 alone, getaddrinfo takes the host for one without IPv4.
        subprocess.run([ip, "-n", name, "address", "add", "127.0.0.2/8", "dev", "lo"], check=True)
        yield Namespace(name, stack)

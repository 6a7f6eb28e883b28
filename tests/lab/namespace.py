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

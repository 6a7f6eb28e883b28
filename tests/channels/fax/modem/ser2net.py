"""ser2net, an independent RFC 2217 device server."""

import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from tests.lab import needs


@contextmanager
def ser2net(device, port=None):
    """Yields the URL at which `device` is served."""
    port = port or needs.free_port()
    with needs.open_folder() as folder:
        config = folder / "ser2net.yaml"
        config.write_text(
            "connection: &line\n"
            f"  accepter: telnet(rfc2217),tcp,127.0.0.1,{port}\n"
            f"  connector: serialdev,{Path(device).resolve()},19200n81,local\n"
            "  options: {kickolduser: true, mdns: false}\n"
        )
        command = [needs.program("ser2net"), "-n", "-u", "-c", config, "-P", folder / "pid"]
        server = subprocess.Popen(command, stdin=subprocess.DEVNULL)
        try:
            while f"0100007F:{port:04X} 00000000:0000 0A" not in Path("/proc/net/tcp").read_text():
                assert server.poll() is None, "ser2net did not start"
                time.sleep(0.02)
            yield f"rfc2217://127.0.0.1:{port}"
        finally:
            server.kill()
            server.wait()

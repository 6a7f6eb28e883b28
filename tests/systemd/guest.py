"""A qemu guest. It reaches only the stubs that it is given, and has a USB port for a modem."""

import base64
import json
import socket
import subprocess
import sys
from pathlib import Path

from tests.live import wait_for

SECONDS = 900  # for a boot or a command
PEERS = "10.0.2.100"  # where the guest finds the stubs
MODEM = "/dev/serial/by-id/usb-QEMU_QEMU_USB_SERIAL_line1-if00-port0"


class Guest:
    def __init__(self, folder, disk, kernel, initrd, ports):
        self._folder, self._process, self._plugs = folder, None, 0
        forward = f"{sys.executable} -S -I {Path(__file__).with_name('forward.py')}"
        forwards = "".join(f",guestfwd=tcp:{PEERS}:{port}-cmd:{forward} {port}" for port in ports)
        self._command = [
            *("qemu-system-x86_64", "-accel", "tcg", "-cpu", "Nehalem", "-m", "1024"),
            *("-nodefaults", "-display", "none", "-serial", f"file:{folder}/console.log"),
            *("-kernel", kernel, "-initrd", initrd),
            *("-append", "root=/dev/vda rw console=ttyS0 quiet mitigations=off no_timer_check"),
            *("-drive", f"file={disk},format=raw,if=virtio"),
            *("-netdev", f"user,id=net,restrict=on{forwards}"),
            *("-device", "virtio-net-pci,netdev=net,romfile=", "-device", "qemu-xhci"),
            *("-chardev", f"socket,id=agent,path={folder}/agent,server=on,wait=off"),
            *("-device", "virtio-serial", "-device", "virtserialport,chardev=agent,name=agent"),
            *("-qmp", f"unix:{folder}/qmp,server=on,wait=off"),
        ]

    def power_on(self):
        for name in ("agent", "qmp"):
            (self._folder / name).unlink(missing_ok=True)
        self._process = subprocess.Popen(self._command, stdin=subprocess.DEVNULL)
        self._agent, self._qmp = self._open("agent"), self._open("qmp")
        self._control("qmp_capabilities")

    def wait_until_booted(self):
        while (line := self._agent.readline()) != b"ready\n":
            assert line, "the emulator has ended"

    def cut_power(self):
        """What the guest has not written to its disk is lost."""
        if self._process:
            self._process.kill()
            self._process.wait()
            self._agent.close()
            self._qmp.close()
            self._process = None

    def start(self, script):
        """Without waiting for its end."""
        self._agent.write(base64.b64encode(script.encode()) + b"\n")

    def run(self, script, status=0):
        self.start(script)
        code, _, encoded = self._agent.readline().partition(b" ")
        output = base64.b64decode(encoded).decode(errors="replace")
        assert status in (None, int(code)), f"{script}\nended with {int(code)}:\n{output}"
        return output

    def write(self, path, text):
        self.run(f"cat > {path} <<'END'\n{text.rstrip()}\nEND")

    def plug(self, device):
        self._plugs += 1
        name, backend = f"modem{self._plugs}", {"type": "serial", "data": {"device": device}}
        self._control("chardev-add", id=name, backend=backend)
        options = {"chardev": name, "serial": "line1", "always-plugged": True}
        self._control("device_add", driver="usb-serial", id=name, **options)

    def unplug(self):
        self._control("device_del", id=f"modem{self._plugs}")

    def _open(self, name):
        with socket.socket(socket.AF_UNIX) as sock:
            wait_for(lambda: sock.connect_ex(str(self._folder / name)) == 0)
            sock.settimeout(SECONDS)
            return sock.makefile("rwb", buffering=0)

    def _control(self, command, **arguments):
        self._qmp.write(json.dumps({"execute": command, "arguments": arguments}).encode())
        while "return" not in (reply := json.loads(self._qmp.readline())):
            assert "error" not in reply, reply

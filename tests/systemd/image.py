"""Builds the guest's disk: Debian, an agent that runs commands, and relayd from a wheel."""

import re
import shutil
import subprocess
import sys
import tempfile

from tests import ROOT
from tests.benchmarks.earlier import RELEASE

PACKAGES = "systemd,systemd-sysv,udev,dbus,kmod,python3-venv,linux-image-amd64"

# A command and its answer are one line of Base64 each.
AGENT = """#!/bin/sh
until [ -e /dev/virtio-ports/agent ]; do sleep 0.2; done
exec 3<>/dev/virtio-ports/agent
echo ready >&3
while read -r line <&3; do
    out=$(echo "$line" | base64 -d | sh -e 2>&1 3>&-)
    echo "$? $(printf %s "$out" | base64 -w0)" >&3
done
"""
FILES = {
    "usr/local/sbin/agent": AGENT,
    "etc/systemd/system/agent.service": "[Service]\nExecStart=/bin/sh /usr/local/sbin/agent\n"
    "[Install]\nWantedBy=multi-user.target\n",
    "etc/systemd/network/wired.network": "[Match]\nType=ether\n[Network]\nAddress=10.0.2.15/24\n",
    "etc/pip.conf": "[global]\nno-index = true\nfind-links = /root\n",
    "etc/fstab": "/dev/vda / ext4 defaults 0 0\n",
    "etc/hostname": "guest\n",
    "etc/resolv.conf": "",
    # An emulated processor on a busy host is many times slower than any real one.
    "etc/systemd/system.conf.d/slow.conf": "[Manager]\nDefaultTimeoutStartSec=15min\n",
}
# It waits beside today's release until the upgrade is tried.
INSTALL_EARLIER = (
    "python3 -m venv /opt/relayd",
    '/opt/relayd/bin/pip install --find-links earlier "$(ls earlier/relayd-*.whl)[sms]"',
    "mv /opt/relayd /opt/earlier",
)


def manual_steps():
    """The commands of docs/deployment.md, block by block."""
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/deployment.md").read_text(), re.S)
    return [block.strip().splitlines() for block in blocks]


def run(*command, **options):
    subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL, **options)


def make_wheels(source, wheels):
    for stale in wheels.glob("relayd-*"):
        stale.unlink()
    pip = [sys.executable, "-m", "pip", "wheel", "--quiet", "--wheel-dir", wheels]
    run(*pip, "--find-links", wheels, "--constraint", "requirements.lock", ".[sms]", cwd=source)


def build(folder):
    """Returns the disk, the kernel and its initrd. Debian and the wheels are kept for next time."""
    debian, wheels, root = folder / "debian", folder / "wheels", folder / "root"
    if not (debian / "vmlinuz").exists() or (debian / "debootstrap").exists():
        shutil.rmtree(debian, ignore_errors=True)
        folder.mkdir(parents=True, exist_ok=True)
        run("debootstrap", "--variant=minbase", f"--include={PACKAGES}", "bookworm", debian)
    make_wheels(ROOT, wheels)
    if not list((earlier := folder / RELEASE).glob("relayd-*")):
        with tempfile.TemporaryDirectory() as source:
            archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
            run("tar", "-x", "-C", source, input=archive)
            make_wheels(source, earlier)

    shutil.rmtree(root, ignore_errors=True)
    run("cp", "--archive", "--link", debian, root)
    shutil.copytree(wheels, root / "root", dirs_exist_ok=True)
    shutil.copytree(earlier, root / "root/earlier")
    for name, text in FILES.items():
        (path := root / name).parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # it is a hard link into `debian`
        path.write_text(text)
    # pip takes too long in the emulator. The manual's other commands run after the boot.
    steps = [
        *INSTALL_EARLIER,
        *(each for each in manual_steps()[0] if "relayd install" not in each),
    ]
    steps += ["systemctl enable agent systemd-networkd", "systemctl mask getty.target"]
    clean = {"PATH": "/usr/sbin:/usr/bin", "HOME": "/root"}
    run(shutil.which("chroot"), root, "sh", "-ec", "\n".join(["cd /root", *steps]), env=clean)
    (disk := folder / "disk.raw").unlink(missing_ok=True)
    run("mkfs.ext4", "-q", "-d", root, disk, "3G")
    shutil.rmtree(root)
    return disk, debian / "vmlinuz", debian / "initrd.img"

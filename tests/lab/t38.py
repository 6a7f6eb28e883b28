"""libspandsp as a far end: its Class 1 modem, its T.38 gateway and its T.38 fax machine."""

import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.lab import needs

SOURCE = Path(__file__).with_name("t38.c")


@dataclass
class Gateway:
    process: subprocess.Popen
    device: str
    tiff: Path

    def result(self):
        """Waits for the call to end. Gives spandsp's result code, pages, rate and ECM flag."""
        return tuple(map(int, self.process.stdout.readline().split()))


def build(folder):
    if not Path("/usr/include/spandsp/t31.h").exists():
        pytest.skip("libspandsp-dev is not installed")
    subprocess.run([needs.program("gcc"), "-o", folder / "t38", SOURCE, "-lspandsp"], check=True)
    return folder / "t38"


@contextmanager
def t38_gateway(program, tiff, *, ecm):
    """Takes one call. Without `ecm` the gateway hides it from the caller, as many adapters do."""
    command = [program, tiff, str(int(ecm))]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield Gateway(process, process.stdout.readline().strip(), tiff)
        finally:
            process.kill()

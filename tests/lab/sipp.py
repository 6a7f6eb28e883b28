"""SIPp in the place of a lab's carrier: a trunk that shares no code with Asterisk."""

import subprocess
from pathlib import Path

from tests.lab import carrier, needs
from tests.live import wait_for


def sipp_trunk(lab, password=carrier.PASSWORD, silent=False):
    """Replaces the carrier. Every number is busy, for a caller who knows the password.

    A `silent` trunk says that it is alive when Asterisk asks, but ignores every call.
    Returns a function that lists the calls so far, as (number, accepted, refused or ignored).
    """
    text = Path(__file__).with_name("sipp_trunk.xml").read_text()
    values = {"USERNAME": carrier.USERNAME, "PASSWORD": password}
    values["SILENT"] = "INVITE" if silent else "matches nothing"
    for name, value in values.items():
        text = text.replace(f"@{name}@", value)
    scenario, log, output = (lab.folder / f"sipp.{end}" for end in ("xml", "log", "out"))
    scenario.write_text(text)
    command = [needs.program("sipp"), "-sf", scenario, "-nostdin", "-trace_logs", "-log_file", log]
    command += ["-i", carrier.HOST, "-p", str(carrier.PORT), "-ci", carrier.HOST]
    lab.carrier.stop()
    process = lab.network.start(command, output)
    sockets = [*lab.prefix, needs.program("ss"), "-Hlun", f"sport = {carrier.PORT}"]
    wait_for(lambda: process.poll() is not None or subprocess.check_output(sockets))
    assert process.poll() is None, output.read_text()
    return lambda: [tuple(line.split()) for line in log.read_text().splitlines()]

"""Every benchmark in turn, or those that are named. The status is 1 if a target was missed."""

import subprocess
import sys

ALL = ("cte2", "night", "mail", "mail_limits", "latency", "publish", "gts_feed", "console", "hosts")
ALL += ("long_night", "attachments")
ALL += ("fax_line", "fax_parallel", "fax_legibility", "fax_broadcast", "fax_poor_lines", "fax_sip")
ALL += ("voice_broadcast", "voice_cost", "voice_hearing")

statuses = [
    subprocess.run([sys.executable, "-m", f"tests.benchmarks.{name}"]).returncode
    for name in sys.argv[1:] or ALL
]
sys.exit(any(statuses))

"""The texts of a rehearsal on a dry run, dated as if the earthquake had just happened."""

import re
from datetime import UTC, datetime, timedelta
from importlib.resources import files

from relayd.bulletin.times import zulu

# The sample's times are moved so that this is now, three minutes before its first wave.
_NOW = datetime(2026, 5, 14, 9, 18, tzinfo=UTC)


def sample_watch(now: datetime) -> str:
    text = (files("relayd") / "samples" / "watch.txt").read_text("utf-8")

    def moved(found: re.Match[str]) -> str:
        time = now + (_NOW.replace(hour=int(found[1]), minute=int(found[2])) - _NOW)
        return zulu(time, year=bool(found[3]))

    text = re.sub(r"(?<=ISSUED AT )\d{4}", f"{_NOW:%H%M}", text)
    return re.sub(r"(\d\d)(\d\d)Z 14 MAY( 2026)?", moved, text)


def other_provider(now: datetime) -> str:
    """Another provider's message about a second, smaller earthquake."""
    origin = now - timedelta(minutes=6)
    return f"""WEME42 YYYY {now:%d%H%M}
TSUNAMI EXERCISE MESSAGE NUMBER 001
NEAM SECOND EXAMPLE TSUNAMI SERVICE PROVIDER
ISSUED AT {zulu(now)}

... THIS IS AN EXERCISE ...

... TSUNAMI INFORMATION ...
THIS INFORMATION APPLIES TO CYPRUS...GREECE...TURKEY

AN EARTHQUAKE HAS OCCURRED WITH THESE PRELIMINARY PARAMETERS
ORIGIN TIME - {zulu(origin)}
COORDINATES - 35.20 NORTH 27.90 EAST
DEPTH - 30 KM
LOCATION - SOUTH OF RHODES
MAGNITUDE - 5.7

END OF TSUNAMI EXERCISE MESSAGE NUMBER 001
"""

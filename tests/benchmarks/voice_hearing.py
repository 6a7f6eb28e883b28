"""What whisper-base hears of 20 calls, as baresip recorded them behind the trunk, after G.711.

The places and times are drawn by a seed, which is the argument. A call is right if its transcript
has its level and no other, its place, and "press 1". No person listens.
"""

import json
import random
import re
import subprocess
import sys
import tempfile
import time
import unicodedata
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from tests.benchmarks.common import Row, machine_load, print_table
from tests.benchmarks.running import rest, submit
from tests.benchmarks.voice_common import (
    COUNTRIES,
    NUMBER,
    listener_python,
    piper_voice,
    roster,
    voice_section,
    wave_time,
)
from tests.harness import bulletin
from tests.lab.asterisk import Person, exchange
from tests.live import Site

LEVELS = {  # as they are found in a transcript without its spaces
    "watch": "tsunamiwatch",
    "advisory": "tsunamiadvisory",
    "ended": "hasended",
    "cancelled": "iscancell?ed",
}
# (level, whether the bulletin gives a wave time)
KINDS = [("watch", True)] * 6 + [("advisory", True)] * 5 + [("watch", False)] * 3
KINDS += [("advisory", False)] * 2 + [("ended", False)] * 2 + [("cancelled", False)] * 2
OTHER_SPELLINGS = {"Türkiye": "turkey"}


class Case(NamedTuple):
    place: str
    level: str
    wave: str  # HHMM, or empty


def draw(seed):
    chance = random.Random(seed)
    return [
        Case(place, level, wave_time(chance.randrange(240)) if has_time else "")
        for place, (level, has_time) in zip(chance.sample(COUNTRIES, 20), KINDS, strict=True)
    ]


def messages(cases):
    """The first alerts every place. The second ends two of the watches, and cancels two."""

    def under(*levels):
        return [each.place.upper() for each in cases if each.level in levels]

    points = [(each.place.upper(), each.wave, each.level.upper()) for each in cases if each.wave]
    same = {"advisory": under("advisory"), "points": points}
    yield bulletin(watch=under("watch", "ended", "cancelled"), **same)
    end = "... END OF TSUNAMI WATCH ..."
    cancel = "... TSUNAMI WATCH CANCELLATION ...\nTHIS ALERT APPLIES TO "
    cancel += " ... ".join(under("cancelled"))
    second = bulletin(2, watch=under("watch"), ended=under("ended"), **same)
    yield second.replace(end, f"{cancel}\n\n{end}")


def record(cases, engine, folder):
    """Returns the WAV file of the last call to each place."""
    with exchange({NUMBER[each.place]: Person(answer_after=5, quiet=3) for each in cases}) as lab:
        config = 'recipients = "recipients.csv"' + voice_section(lab, folder, engine)
        site = Site(folder, config, roster({each.place: [NUMBER[each.place]] for each in cases}))
        with site.daemon(prefix=lab.prefix):
            time.sleep(5)
            for text in messages(cases):
                # The harness tells Norway for information, and here it may be drawn for an alert.
                submit(site, re.sub("(INFORMATION ...\n.*)NORWAY", r"\1ICELAND", text))
                rest(site)
        calls = {each.place: lab.telephones[NUMBER[each.place]].calls[-1] for each in cases}
    return [call.save(folder / f"{NUMBER[place]}.wav") for place, call in calls.items()]


def transcribe(paths):
    command = [listener_python(), "-P", Path(__file__).with_name("voice_listener.py"), *paths]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def plain(text):
    return re.sub("[^a-z0-9]", "", unicodedata.normalize("NFKD", text).lower())


def mistakes(case, transcript):
    heard = plain(transcript)
    levels = [level for level, words in LEVELS.items() if re.search(words, heard)]
    right = {
        "level": levels == [case.level],
        "place": plain(case.place) in heard or OTHER_SPELLINGS.get(case.place, "?") in heard,
        "key": re.search(r"(?i)\bpress,? (1|one)\b", transcript),
        "time": case.wave in heard,
    }
    return {part for part, is_right in right.items() if not is_right}


def hear(cases, engine):
    with tempfile.TemporaryDirectory() as folder:
        transcripts = transcribe(record(cases, engine, Path(folder)))
    wrong = list(map(mistakes, cases, transcripts))
    for case, parts, transcript in zip(cases, wrong, transcripts, strict=True):
        if parts:
            print(f"{engine}, {' '.join(case)}: wrong {', '.join(sorted(parts))}: {transcript}")
    failed = sum(bool(parts - {"time"}) for parts in wrong)
    return [
        Row(f"{engine}: calls with a wrong level, place or key", failed, at_most=1),
        *(
            Row(f"  wrong {part}", sum(part in parts for parts in wrong))
            for part in ("level", "place", "key", "time")
        ),
    ]


def main(seed="0", *engines):
    piper_voice()
    with machine_load():
        rows = [
            row for it in engines or ("piper", "espeak-ng") for row in hear(draw(int(seed)), it)
        ]
        fixed = [str(files("relayd.channels.voice") / name) for name in ("real.wav", "drill.wav")]
        for path, transcript in zip(fixed, transcribe(fixed), strict=True):
            print(f"{Path(path).name}: {transcript}")
        return print_table(f"whisper-base on 20 calls, 11 with a time; seed {seed}", rows)


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))

"""A poor telephone line between two iaxmodems. softmodems.sh starts it when LINE is set.

The argument is the random seed. LINE holds any of:

    loss=0.01       the share of voice packets that is dropped, each way
    delay=0.3       seconds each way
    noise=19        white noise, this many dB below a modem's signal, while there is a signal
    hiss=19         the same in the pauses too, so that the line never falls silent
    echo=20         each end's signal comes back from the other end, this many dB weaker
    dropout=14:0.3  the caller is silenced from that second of audio, for that long
"""

import os
import random
import select
import socket
import sys
import time
from bisect import bisect
from collections import deque
from itertools import pairwise

PACKET_SECONDS = 0.02
ULAW_SILENCE = b"\xff"
SIGNAL = 3200  # the RMS of iaxmodem's signal, -14 dBm0, in 16-bit samples


def linear(code):
    code ^= 0xFF
    size = (((code & 15) << 3) + 0x84 << (code >> 4 & 7)) - 0x84
    return -size if code & 0x80 else size


LINEAR = [linear(code) for code in range(256)]
CODES = sorted(range(256), key=linear)
STEPS = [(linear(low) + linear(high)) / 2 for low, high in pairwise(CODES)]
# By a sample divided by 4, which is all that u-law keeps. Negative ones count from the end.
ULAW = bytes(CODES[bisect(STEPS, 4 * n)] for n in (*range(2**15), *range(-(2**15), 0)))


def mixed(audio, added):
    return bytes([ULAW[LINEAR[code] + more >> 2] for code, more in zip(audio, added, strict=False)])


def main():
    line = dict(item.split("=") for item in os.environ["LINE"].split())
    loss, delay = float(line.get("loss", 0)), float(line.get("delay", 0))
    silent_from, silent_for = map(float, line.get("dropout", "0:0").split(":"))
    noise, hiss, echo = (10 ** (-float(line.get(k, "inf")) / 20) for k in ("noise", "hiss", "echo"))

    ends = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(2)]
    for side, end in enumerate(ends):
        end.bind(("127.0.0.1", 4580 + side))
    dice = [random.Random(f"{sys.argv[1]} {side}") for side in range(2)]
    level = SIGNAL * (noise or hiss)
    samples = [round(dice[0].gauss(0, level)) for _ in range(40_000 if level else 0)]
    weakened = [round(sample * echo) for sample in LINEAR]
    heard = [deque(maxlen=3), deque(maxlen=3)]  # by each end, and not yet echoed
    waiting = deque()
    caller_seconds = 0.0

    while True:
        pause = max(0, waiting[0][0] - time.monotonic()) if waiting else None
        for end in select.select(ends, [], [], pause)[0]:
            side, packet = ends.index(end), end.recv(2048)
            spoken = b""
            if not packet[0] & 0x80:  # an IAX2 mini frame: four bytes of header, then audio
                audio = spoken = packet[4:]
                if side == 0:
                    caller_seconds += PACKET_SECONDS
                    if silent_from < caller_seconds < silent_from + silent_for:
                        audio = ULAW_SILENCE * len(audio)
                if hiss or (noise and len(set(audio)) > 2):
                    start = dice[side].randrange(len(samples) - len(audio))
                    audio = mixed(audio, samples[start : start + len(audio)])
                if echo and heard[side]:
                    back = heard[side].popleft().ljust(len(audio), ULAW_SILENCE)
                    audio = mixed(audio, map(weakened.__getitem__, back))
                if dice[side].random() < loss:
                    continue
                packet = packet[:4] + audio
            waiting.append((time.monotonic() + delay, 1 - side, packet, spoken))
        while waiting and waiting[0][0] <= time.monotonic():
            _, side, packet, spoken = waiting.popleft()
            ends[side].sendto(packet, ("127.0.0.1", 4570 + side))
            if spoken:
                heard[side].append(spoken)


if __name__ == "__main__":
    main()

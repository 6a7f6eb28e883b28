"""baresip as telephones, each with a scripted person who answers, listens and presses keys."""

import json
import select
import socket
import threading
import time
import wave
from array import array
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from tests.lab import needs
from tests.live import wait_for

RATE = 8000
LOUD = 500  # of 32,767
WAV_HEADER = 44
BETWEEN_KEYS = 0.4
LONGEST_CALL = 600  # baresip hangs up when its microphone's file ends


@dataclass(frozen=True)
class Person:
    """What someone does with a call. Times are in seconds.

    The keys are pressed in turn. With `press_after`, the first comes that long after the answer,
    and the rest follow at once. Without it, each waits for speech and then for `quiet` seconds
    of silence, so "21" asks for a repeat, hears it, and confirms.
    """

    answer_after: float = 0
    keys: str = "1"
    press_after: float | None = None
    quiet: float = 1.5
    hang_up_after: float | None = None  # from the answer; else the person stays on the line


@dataclass
class Call:
    """One call as the telephone saw it. Times are Unix times."""

    rang: float
    answered: float | None = None
    pressed: list[tuple[float, str]] = field(default_factory=list)
    ended: float | None = None
    last_sound: float | None = None
    sound: bytearray = field(default_factory=bytearray, repr=False)  # 8 kHz, 16 bit, one channel

    @property
    def loud_seconds(self):
        """How much of what was heard was not silence, in steps of 20 ms."""
        steps = range(0, len(self.sound), 320)
        return 0.02 * sum(_is_loud(self.sound[at : at + 320]) for at in steps)

    def save(self, path):
        """Writes what was heard as a WAV file. Time in which no packet came is left out."""
        _write_wav(path, self.sound)
        return path


def _is_loud(sound):
    return max(array("h", sound), default=0) > LOUD


def _write_wav(path, sound):
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, RATE, 0, "NONE", ""))
        file.writeframes(sound)


class Telephone:
    """One baresip process. It takes one call at a time, and is busy for a second one."""

    def __init__(self, folder: Path, index, people):
        self.calls: list[Call] = []
        self.folder = folder
        self.sip_port, self.control_port = 5200 + 2 * index, 4800 + index
        self._first_media_port = 30000 + 20 * index
        self._people = people  # one for each call; the last takes all further calls
        self._unread = b""
        self._answering = False

    def configure(self, microphone):
        self.folder.mkdir()
        settings = {
            "sip_listen": f"127.0.0.1:{self.sip_port}",
            "net_interface": "127.0.0.1",
            "ctrl_tcp_listen": f"127.0.0.1:{self.control_port}",
            "rtp_ports": f"{self._first_media_port}-{self._first_media_port + 19}",
            "call_max_calls": 1,
            "audio_source": f"aufile,{microphone}",
            "audio_player": "aubridge,ear",
            "audio_alert": "aubridge,bell",
            "snd_path": self.folder,
            "module_path": "/usr/lib/baresip/modules",
        }
        lines = [f"{key} {value}" for key, value in settings.items()]
        lines += [f"module {name}.so" for name in ("g711", "aufile", "aubridge", "sndfile")]
        lines += [f"module_app {name}.so" for name in ("account", "menu", "ctrl_tcp")]
        (self.folder / "config").write_text("\n".join(lines) + "\n")
        (self.folder / "accounts").write_text("<sip:person@127.0.0.1>;regint=0\n")

    def connect(self):
        with suppress(ConnectionRefusedError):
            self._control = socket.create_connection(("127.0.0.1", self.control_port))
            return self._control

    def fileno(self):
        return self._control.fileno()

    def read_events(self):
        """Takes in baresip's netstrings. Returns False if baresip has gone."""
        received = self._control.recv(65536)
        self._unread += received
        while True:
            length, colon, rest = self._unread.partition(b":")
            if not colon or len(rest) <= int(length):
                return bool(received)
            self._unread = rest[int(length) + 1 :]
            self._note(json.loads(rest[: int(length)]).get("type"))

    def _note(self, event):
        if event == "CALL_INCOMING":
            self.calls.append(Call(time.time()))
            self._answering = False
        elif event == "CALL_ESTABLISHED":
            self.calls[-1].answered = time.time()
        elif event == "CALL_CLOSED" and self.calls and not self.calls[-1].ended:
            self._listen(self.calls[-1])
            for recording in self.folder.glob("dump-*"):
                recording.unlink()
            self.calls[-1].ended = time.time()

    def act(self):
        """Does whatever the person would do by now."""
        if not self.calls or (call := self.calls[-1]).ended:
            return
        person, now = self._people[min(len(self.calls), len(self._people)) - 1], time.time()
        if not call.answered:
            if not self._answering and now >= call.rang + person.answer_after:
                self._answering = True
                self._command("accept")
            return
        self._listen(call)
        if (keys := person.keys[len(call.pressed) :]) and _key_is_due(person, call, now):
            call.pressed.append((now, keys[0]))
            self._command("sndcode", keys[0])
        if person.hang_up_after is not None and now >= call.answered + person.hang_up_after:
            self._command("hangup")

    def _listen(self, call):
        for recording in self.folder.glob("dump-*-dec.wav"):
            with recording.open("rb") as file:
                file.seek(WAV_HEADER + len(call.sound))
                sound = file.read()
            sound = sound[: len(sound) // 2 * 2]
            call.sound += sound
            if _is_loud(sound):
                call.last_sound = time.time()

    def _command(self, name, argument=""):
        text = json.dumps({"command": name, "params": argument})
        self._control.sendall(f"{len(text)}:{text},".encode())


def _key_is_due(person, call, now):
    if person.press_after is not None:
        return now >= call.answered + person.press_after + BETWEEN_KEYS * len(call.pressed)
    since = call.pressed[-1][0] + BETWEEN_KEYS if call.pressed else 0
    return call.last_sound is not None and since < call.last_sound <= now - person.quiet


def _attend(phones, stop):
    while not stop.is_set():
        for phone in select.select(phones, [], [], 0.05)[0]:
            assert phone.read_events(), (phone.folder / "log").read_text()
        for phone in phones:
            phone.act()


@contextmanager
def telephones(network, folder, people):
    """Yields a Telephone for each number in `people`, which gives each a list of Person."""
    phones = {
        number: Telephone(folder / f"telephone{index}", index, script)
        for index, (number, script) in enumerate(people.items())
    }
    if not phones:
        yield phones
        return
    _write_wav(microphone := folder / "silence.wav", bytes(2 * RATE * LONGEST_CALL))
    for phone in phones.values():
        phone.configure(microphone)
        network.start([needs.program("baresip"), "-4", "-f", phone.folder], phone.folder / "log")
    with network.inside():
        controls = [wait_for(phone.connect) for phone in phones.values()]
    stop = threading.Event()
    thread = threading.Thread(target=_attend, args=(list(phones.values()), stop), daemon=True)
    thread.start()
    try:
        yield phones
    finally:
        stop.set()
        thread.join()
        for control in controls:
            control.close()

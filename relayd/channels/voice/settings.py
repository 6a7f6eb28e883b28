"""The `[voice]` section."""

import re
from typing import TYPE_CHECKING, Annotated, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from relayd.channels.spec import by_name
from relayd.config.section import ONE_LINE, ConfigPath, Host, Line, Port, Seconds, Section, TimeZone
from relayd.formats.addresses import web_url

if TYPE_CHECKING:
    from yarl import URL

Sentence = Annotated[str, Field(min_length=1, max_length=300, pattern=ONE_LINE)]


def code_of(voice: str) -> str:
    """Return the language of a voice such as "en-us" or "it+f2"."""
    return re.split(r"[-_+]", voice.lower())[0]


class Script(Section):
    """The sentences of a call. relayd chooses among them, and the centre can reword each one."""

    caller: Sentence = Field("Hello. This is {centre}.", description="This begins every call.")
    exercise: Sentence = Field(
        "This is only an exercise. It is not a real alert.",
        description="This is said first and last in an exercise.",
    )
    test: Sentence = Field(
        "This is only a test. It is not a real alert.",
        description="This is said first and last in a test.",
    )
    watch: Sentence = Field(
        "There is a tsunami watch for {place}.",
        description="This is said if the recipient is under a watch.",
    )
    advisory: Sentence = Field(
        "There is a tsunami advisory for {place}.",
        description="This is said if the recipient is under an advisory.",
    )
    wave: Sentence = Field(
        "The time of the first wave is {hour} {minute}, {zone}.",
        description="This follows the level, if the bulletin gives a wave time.",
    )
    unsure: Sentence = Field(
        "There is an urgent message for {place}.",
        description="This is said if relayd is not sure of the recipient's level.",
    )
    information: Sentence = Field(
        "The message for {place} is now for information only.",
        description="This is said if the recipient's level has been lowered to information.",
    )
    ended: Sentence = Field(
        "The tsunami alert for {place} has ended.",
        description="This is said if the recipient's alert has ended.",
    )
    cancelled: Sentence = Field(
        "The tsunami alert for {place} is cancelled.",
        description="This is said if the recipient's alert is cancelled.",
    )
    retraction: Sentence = Field(
        "An earlier message for {place} was a mistake, and is withdrawn.",
        description="This begins a retraction.",
    )
    standing: Sentence = Field(
        "But another tsunami alert may still be in effect.",
        description="This follows an end, if another earthquake or product still has an alert for "
        "that place.",
    )
    read: Sentence = Field(
        "Read the bulletin in your email or fax, or ring us.",
        description="This says where to find the bulletin.",
    )
    key: Sentence = Field(
        "Press 1 to confirm, or any other key to repeat.",
        description="This asks the listener to press the key.",
    )
    thanks: Sentence = Field(
        "Thank you. Goodbye.", description="This is said after the listener has pressed 1."
    )
    alarm: Sentence = Field("{title}.", description="This tells the duty officer of an alarm.")
    take: Sentence = Field(
        "Press 1 to take this alarm, or any other key to repeat.",
        description="This asks for the key in a call about an alarm.",
    )


class ExchangeSettings(Section):
    url: Line = Field(
        description="The URL of Asterisk's interface ARI, such as "
        "`http://pbx.centre.example:8088/ari`."
    )
    username: Line = Field(min_length=1, description="The user name for ARI.")
    password: SecretStr = Field(description="That user's password.")
    endpoint: Line = Field(
        "PJSIP/{number}@trunk",
        description="What Asterisk dials. {number} is the number with its +, and {digits} is the "
        "number without it.",
    )
    lines: int = Field(
        4, ge=1, le=200, description="The most calls that this exchange may make at once."
    )
    caller_id: Annotated[str, Field(pattern=r"^(\+?[0-9]{3,20})?$")] = Field(
        "",
        description="The number that the recipients' telephones show. By default, it is the "
        "trunk's own number.",
    )
    name: Line = Field(
        "", description="The name that reports use for it. By default, this is its host."
    )
    ca_file: ConfigPath | None = Field(
        None,
        description="A PEM file of the certificate authorities to trust, in place of the system's.",
    )
    sounds_port: Port | None = Field(
        None,
        description="The port from which Asterisk fetches the sounds. By default, relayd takes a "
        "free port.",
    )
    sounds_host: Host | None = Field(
        None,
        description="The address by which Asterisk reaches this host. You need it only if there is "
        "NAT between them.",
    )

    @property
    def address(self) -> "URL":
        """The root of ARI, which ends in /ari."""
        url = web_url(self.url)
        return url.with_path(url.path.rstrip("/") or "/ari")

    @field_validator("url")
    @classmethod
    def _is_a_plain_url(cls, text: str) -> str:
        if (url := web_url(text)).user or url.password or url.query:
            raise ValueError("leave the login out of it, and give username and password_file")
        return text

    @field_validator("username")
    @classmethod
    def _fits_a_login(cls, name: str) -> str:
        if ":" in name:
            raise ValueError("it cannot contain a colon; give the password as password_file")
        return name

    @field_validator("endpoint")
    @classmethod
    def _has_a_place_for_the_number(cls, endpoint: str) -> str:
        rest, places = re.subn(r"\{(number|digits)\}", "", endpoint)
        if not (places and re.fullmatch(r"\w+/[^{}\s]*", rest)):
            raise ValueError('write it like "PJSIP/{number}@trunk", with {number} or {digits}')
        return endpoint


class VoiceSettings(Section):
    after: Annotated[Seconds, Field(le=1800)] = Field(
        0, description="The seconds that relayd waits for an acknowledgement before the first call."
    )
    rounds: int = Field(3, ge=1, le=20, description="The most times that relayd rings each number.")
    retry_delay: Annotated[Seconds, Field(le=1800)] = Field(
        30, description="The seconds before relayd rings a number again."
    )
    ring_seconds: int = Field(
        30, ge=1, le=120, description="The seconds for which a telephone may ring."
    )
    call_seconds: int = Field(
        120, ge=5, le=600, description="The seconds for which a call may last after it is answered."
    )
    piper_voice: ConfigPath | None = Field(
        None, description="A piper voice's `.onnx` file. Without it, espeak-ng speaks."
    )
    language: Annotated[str, Field(pattern=r"^[A-Za-z0-9_][A-Za-z0-9_+-]{0,40}$")] = Field(
        "en-us", description="The voice that espeak-ng uses. `espeak-ng --voices` lists them."
    )
    time_zone: TimeZone = Field(
        "UTC", description='The zone in which wave times are spoken, such as "Europe/Athens".'
    )
    recording: ConfigPath | None = Field(
        None, description="A WAV file to play for a real message if speech fails."
    )
    script: Script = Field(Script(), description="The sentences of a call.")
    exchanges: tuple[ExchangeSettings, ...] = Field(
        min_length=1,
        max_length=16,
        description="The exchanges. The next is used when one is down or full.",
    )

    @property
    def named(self) -> dict[str, ExchangeSettings]:
        return by_name(
            (each.name, each.address.host_port_subcomponent or "", each.endpoint, each)
            for each in self.exchanges
        )

    @model_validator(mode="after")
    def _exchanges_differ(self) -> Self:
        _ = self.named
        ports = [each.sounds_port for each in self.exchanges if each.sounds_port]
        if len(set(ports)) < len(ports):
            raise ValueError("two exchanges have the same sounds_port; give each its own")
        return self

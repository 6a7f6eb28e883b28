"""The `[web]` section: where the console and the API listen, and who may come in."""

import hashlib
import re
import ssl
from ipaddress import IPv4Address
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    IPvAnyAddress,
    IPvAnyNetwork,
    PrivateAttr,
    SecretStr,
    field_validator,
    model_validator,
)

from relayd.config.section import ConfigPath, Port, Section
from relayd.formats.links import token_for

Role = Literal["viewer", "sender"]
LOOPBACK = IPv4Address("127.0.0.1")

_NAME = re.compile(r"\w[\w .@'-]{0,63}")
_HOST_NAME = re.compile(r"[a-z0-9_]([a-z0-9_.-]{0,251}[a-z0-9])?")
# log2(N), r, p, salt and key. The bounds keep one login under 128 MB and a few seconds.
_PASSWORD_HASH = re.compile(r"scrypt:1[4-7]:8:[1-9]:[0-9a-f]{32}:[0-9a-f]{64}")
_TOKEN_HASH = re.compile(r"sha256:[0-9a-f]{64}")


def checked_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise ValueError("use up to 64 letters, digits, spaces and . @ ' - _")
    return name


class Account(Section):
    name: str = Field(description="The name for the login, which the journal also records.")
    role: Role = Field("viewer", description='A "viewer" can only read. A "sender" can also send.')

    _name = field_validator("name")(checked_name)


class OperatorSettings(Account):
    password_hash: SecretStr = Field(
        description="The hash of the password, as `relayd access operator` prints it."
    )

    @field_validator("password_hash")
    @classmethod
    def _is_hash(cls, value: SecretStr) -> SecretStr:
        if not _PASSWORD_HASH.fullmatch(value.get_secret_value()):
            raise ValueError("not a hash; paste the line that `relayd access operator` prints")
        return value


class TokenSettings(Account):
    token_hash: SecretStr = Field(
        description="The hash of the token, as `relayd access token` prints it."
    )

    @field_validator("token_hash")
    @classmethod
    def _is_hash(cls, value: SecretStr) -> SecretStr:
        if not _TOKEN_HASH.fullmatch(value.get_secret_value()):
            raise ValueError("not a hash; paste the line that `relayd access token` prints")
        return value


class LinkSettings(Section):
    url: str = Field(
        max_length=100, description="The console's public address, as recipients reach it."
    )
    secret: SecretStr = Field(
        description="The secret that signs the links. Use at least 32 random characters, and the "
        "same ones on every host."
    )

    @field_validator("url")
    @classmethod
    def _is_an_address(cls, url: str) -> str:
        if not re.fullmatch(r"https?://[\w.:\[\]-]+(/[\w./-]*)?", url, re.ASCII):
            raise ValueError("write the address alone, such as https://ack.centre.example")
        return url.rstrip("/")

    @field_validator("secret")
    @classmethod
    def _cannot_be_guessed(cls, secret: SecretStr) -> SecretStr:
        if len(text := secret.get_secret_value().strip()) < 32:
            raise ValueError("under 32 characters; make one with `openssl rand -hex 32`")
        return SecretStr(text)

    def url_for(self, delivery: str) -> str:
        token = token_for(self.secret.get_secret_value(), delivery)
        return token and f"{self.url}/a/{token}"


class WebSettings(Section):
    host: IPvAnyAddress = Field(
        LOOPBACK,
        description="The address on which relayd listens. Any address other than loopback needs "
        "TLS or `proxies`.",
    )
    port: Port = Field(8440, description="The TCP port of the console and the API.")
    names: tuple[str, ...] = Field(
        (),
        description="The DNS names by which people reach the console. `localhost` and IP addresses "
        "always work.",
    )
    cert_file: ConfigPath | None = Field(
        None, description="The PEM file of the certificate chain with which relayd serves TLS."
    )
    key_file: ConfigPath | None = Field(
        None,
        description="The file of the certificate's private key. Leave it out if `cert_file` also "
        "contains the key.",
    )
    proxies: tuple[IPvAnyNetwork, ...] = Field(
        (), description="The addresses of reverse proxies that serve TLS in front of relayd."
    )
    second_person: bool = Field(
        False,
        description="If true, an operator needs the password of a second operator to send a real "
        "message.",
    )
    session_hours: Annotated[float, Field(ge=0.1, le=24 * 366)] = Field(
        24, description="A login ends after this many hours in which no console has it open."
    )
    operators: tuple[OperatorSettings, ...] = Field((), description="The people who may log in.")
    tokens: tuple[TokenSettings, ...] = Field((), description="The programs that may use the API.")
    links: LinkSettings | None = Field(
        None, description="Puts an acknowledgement link in each personal email and SMS."
    )

    # Part of the section's identity, so that a reload takes up a renewed certificate.
    _certificate: str = PrivateAttr("")

    @field_validator("host", mode="before")
    @classmethod
    def _localhost(cls, host: object) -> object:
        return LOOPBACK if host == "localhost" else host

    @field_validator("names")
    @classmethod
    def _bare_names(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            if not _HOST_NAME.fullmatch(name.lower()):
                raise ValueError(f"{name!r}: write the name alone, such as relayd.centre.example")
        return tuple(name.lower() for name in names)

    @model_validator(mode="after")
    def _lets_the_right_people_in(self) -> Self:
        names = [account.name.casefold() for account in (*self.operators, *self.tokens)]
        if not names:
            raise ValueError("nobody could log in; add the lines that `relayd access` prints")
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"{', '.join(twice)} is named twice; give each a name of its own")
        if self.second_person and sum(each.role == "sender" for each in self.operators) < 2:
            raise ValueError('second_person takes two operators with role = "sender"; add one')
        return self

    @model_validator(mode="after")
    def _keeps_passwords_off_the_wire(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file is set without cert_file; add it")
        if not (self.host.is_loopback or self.cert_file or self.proxies):
            raise ValueError(
                f"on {self.host} passwords would cross the network in clear; set cert_file and "
                "key_file, or name your TLS proxy's address in proxies"
            )
        if self.cert_file:
            self.tls()
            self._certificate = hashlib.sha256(self.cert_file.read_bytes()).hexdigest()
        return self

    def tls(self) -> ssl.SSLContext | None:
        if self.cert_file is None:
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            # With no password given, OpenSSL would wait for one on the terminal.
            context.load_cert_chain(self.cert_file, self.key_file, password="")
        except OSError as error:
            raise ValueError(
                f"cannot serve TLS with cert_file {self.cert_file} and its key ({error.strerror}); "
                "give readable PEM files that belong together, the key without a passphrase"
            ) from None
        return context

    @property
    def url(self) -> str:
        host = LOOPBACK if self.host.is_unspecified else self.host
        address = f"[{host}]" if host.version == 6 else str(host)
        return f"http{'s' if self.cert_file else ''}://{address}:{self.port}/"

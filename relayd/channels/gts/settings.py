"""The `[gts]` section: the centre's headings, and the gateways that each get every bulletin."""

import os
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import quote, unquote, urlsplit

from pydantic import (
    AfterValidator,
    Field,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from relayd.config.section import ConfigPath, Line, Seconds, Section, Several, resolve

DEFAULT_PORTS = {"tcp": 0, "sftp": 22, "ftp": 21, "ftps": 21}
CONTROL = re.compile(r"[\x00-\x1f\x7f]")
MAILBOX = re.compile(r"[A-Za-z0-9.!#$%&'*+/=^_`{|}~-]+@[A-Za-z0-9.-]+")
PUBLIC_KEY = re.compile(r"(?:ssh|ecdsa)-[a-z0-9-]+ +AAAA[A-Za-z0-9+/]+=*")

FileNames = Literal["accumulated", "general"]
FileContent = Literal["record", "envelope", "bulletin", "text"]

# A key that its gateway would ignore is a mistake, such as ca_file on a link without TLS.
SCHEMES_OF_KEY = {
    "file_names": {"file", "sftp", "ftp", "ftps"},
    "file_content": {"file", "sftp", "ftp", "ftps"},
    "username": {"sftp", "ftp", "ftps"},
    "password": {"sftp", "ftp", "ftps"},
    "key_file": {"sftp"},
    "key_passphrase": {"sftp"},
    "known_hosts": {"sftp"},
    "host_key": {"sftp"},
    "ca_file": {"ftps"},
    "subject": {"mailto"},
}


@dataclass(frozen=True)
class Endpoint:
    """A gateway's URL, taken apart."""

    scheme: str
    path: str  # a folder; for mailto, the address
    host: str = ""
    port: int = 0
    username: str = ""
    password: str = field(default="", repr=False)

    @classmethod
    def parse(cls, url: str) -> Self:
        """Raises ValueError with the cure, and never repeats the URL: it may hold a password."""
        if CONTROL.search(unquote(url)):
            raise ValueError("the URL contains a control character; remove it")
        scheme, _, rest = url.partition(":")
        scheme = scheme.lower()
        if scheme in DEFAULT_PORTS:
            return cls._of_server(scheme, url)
        path = unquote(re.sub(r"^//(localhost(?=/))?", "", rest))
        if scheme == "file" and not path:
            raise ValueError("the URL names no folder; write it as file:///var/spool/gts")
        if scheme == "mailto" and not MAILBOX.fullmatch(path):
            raise ValueError("write one address and nothing else, as in mailto:gts@centre.example")
        if scheme not in ("file", "mailto"):
            raise ValueError(
                "start the URL with tcp://, file://, sftp://, ftp://, ftps:// or mailto:"
            )
        return cls(scheme, path)

    @classmethod
    def _of_server(cls, scheme: str, url: str) -> Self:
        form = "tcp://HOST:PORT" if scheme == "tcp" else f"{scheme}://HOST[:PORT]/FOLDER"
        try:
            parts = urlsplit(url)
            port = DEFAULT_PORTS[scheme] if parts.port is None else parts.port
            host = (parts.hostname or "").encode("idna").decode()
        except ValueError:
            raise ValueError(f"the host or the port is not valid; write it as {form}") from None
        if not re.fullmatch(r"[\w.:%-]+", host) or not port:
            raise ValueError(f"the URL lacks a host or a port; write it as {form}")
        if parts.query or parts.fragment or "@" in parts.path:
            raise ValueError("in a folder or a password, write ? as %3F, # as %23 and @ as %40")
        if scheme == "tcp" and (parts.path.strip("/") or "@" in parts.netloc):
            raise ValueError(f"a socket has no folder and no login; write it as {form}")
        login = unquote(parts.username or ""), unquote(parts.password or "")
        return cls(scheme, unquote(parts.path), host, port, *login)


def _checked_url(url: str, info: ValidationInfo) -> str:
    endpoint = Endpoint.parse(url)
    if endpoint.scheme == "file":
        return "file://" + quote(str(resolve(Path(endpoint.path), info).absolute()))
    return url


def _designator(text: str) -> str:
    found = re.fullmatch(r"([A-Z]{4}[0-9]{2})\s*([A-Z][A-Z0-9]{3})", text.upper())
    if not found:
        raise ValueError('write it as "TTAAii CCCC" without a time, such as "WEME40 LTAA"')
    return " ".join(found.groups())


def _public_key(line: str) -> str:
    if not (found := PUBLIC_KEY.search(line)):
        raise ValueError('give the public key as ssh-keyscan prints it: "ssh-ed25519 AAAA..."')
    return found.group()


Url = Annotated[str, Field(max_length=2000), AfterValidator(_checked_url)]
Designator = Annotated[str, AfterValidator(_designator)]


class Gateway(Section):
    url: Url = Field(
        repr=False,
        description="The gateway's URL. It begins with tcp://, file://, sftp://, ftp://, ftps:// "
        "or mailto:.",
    )
    name: Line = Field(
        default="",
        description="The name of this gateway in reports, and of its counters. By default, it is "
        "the URL without the login.",
    )
    backup: Url | None = Field(
        default=None,
        repr=False,
        description="A second URL, which relayd uses while the first one is down.",
    )
    sequence_digits: Literal[3, 5] = Field(
        default=3,
        description="The number of digits in the sequence number. Agree it with the gateway's "
        "operator.",
    )
    file_names: FileNames = Field(
        default="accumulated",
        description='With "accumulated", files are named CCCCNNNNNNNN.ua. With "general", they are '
        "named A_....txt.",
    )
    file_content: FileContent | None = Field(
        default=None,
        description='What a file contains: "record", "envelope", "bulletin" or "text". The default '
        'is "record" for accumulated names, and "bulletin" for general names.',
    )
    username: Line | None = Field(default=None, description="The login for SFTP or FTP.")
    password: SecretStr | None = Field(default=None, description="The password for SFTP or FTP.")
    key_file: ConfigPath | None = Field(default=None, description="The private key for SFTP.")
    key_passphrase: SecretStr | None = Field(
        default=None, description="The passphrase of key_file, if it has one."
    )
    known_hosts: ConfigPath | None = Field(
        default=None, description="An OpenSSH known_hosts file that lists the SFTP server."
    )
    host_key: Several[Annotated[str, AfterValidator(_public_key)]] = Field(
        default=(),
        description="The SFTP server's public key, or a list of keys, in place of known_hosts.",
    )
    ca_file: ConfigPath | None = Field(
        default=None, description="The certificates to trust for FTPS, in place of the system's."
    )
    subject: SecretStr | None = Field(
        default=None,
        description="The subject that you have agreed for a mailto gateway. By default, it is the "
        "heading.",
    )

    @property
    def endpoints(self) -> list[Endpoint]:
        """The primary, then the backup if there is one."""
        return [Endpoint.parse(url) for url in (self.url, self.backup) if url]

    def login(self, endpoint: Endpoint) -> tuple[str, str]:
        """Username and password. Those in a URL win, so that a backup can have its own."""
        password = self.password.get_secret_value() if self.password else ""
        return endpoint.username or self.username or "", endpoint.password or password

    @model_validator(mode="before")
    @classmethod
    def _name_after_url(cls, table: Any) -> Any:
        if isinstance(table, dict) and isinstance(url := table.get("url"), str):
            public = CONTROL.sub("", re.sub(r"(?is)^(s?ftps?://).*@", r"\1", url.strip()))
            return {**table, "name": table.get("name") or public[:500]}
        return table

    @field_validator("key_file", "known_hosts", "ca_file")
    @classmethod
    def _can_be_read(cls, path: Path | None) -> Path | None:
        if path and not (os.path.isfile(path) and os.access(path, os.R_OK)):  # noqa: PTH113
            # The path is not shown: it may be the key itself.
            raise ValueError("cannot read the file that it names; check the path and its mode")
        return path

    @field_validator("password", "subject")
    @classmethod
    def _one_line(cls, secret: SecretStr | None) -> SecretStr | None:
        if secret and CONTROL.search(secret.get_secret_value()):
            raise ValueError("it contains a line break or a control character; keep it to one line")
        return secret

    @model_validator(mode="after")
    def _keys_suit_the_urls(self) -> Self:
        if not self.name:
            raise ValueError("name is blank; give a name or remove the key")
        schemes = {endpoint.scheme for endpoint in self.endpoints}
        for key, suited in SCHEMES_OF_KEY.items():
            if getattr(self, key) != Gateway.model_fields[key].default and not schemes & suited:
                raise ValueError(f"{key} is only for {', '.join(sorted(suited))} URLs; remove it")
        for endpoint in self.endpoints:
            if endpoint.scheme == "sftp":
                self._check_sftp(endpoint)
        return self

    def _check_sftp(self, endpoint: Endpoint) -> None:
        username, password = self.login(endpoint)
        if bool(self.known_hosts) == bool(self.host_key):
            raise ValueError(
                "sftp checks the server's key: set either host_key or known_hosts "
                f"(`ssh-keyscan -p {endpoint.port} {endpoint.host}` prints the key)"
            )
        if not username or not (password or self.key_file):
            raise ValueError("sftp needs a login: set username, and key_file or password_file")


class GtsSettings(Section):
    alert_heading: Designator = Field(
        description='The heading for alerts, as "TTAAii CCCC". Agree it with your national GTS '
        "centre."
    )
    information_heading: Designator | None = Field(
        default=None,
        description='The heading for information messages, as "TTAAii CCCC". By default, it is '
        "`alert_heading`.",
    )
    gateways: tuple[Gateway, ...] = Field(
        max_length=50, description="The gateways; each gets every bulletin."
    )
    attempts: int = Field(
        default=5,
        ge=1,
        le=100,
        description="The most times that relayd sends a bulletin that is not confirmed. No attempt "
        "is used up while the link is down.",
    )
    retry_delay: Seconds = Field(
        default=1,
        description="The seconds before the second attempt. The wait then doubles each time, up to "
        "30 seconds.",
    )

    @property
    def centre(self) -> str:
        """Our own CCCC, which names the files that we send."""
        return self.alert_heading.split()[1]

    @field_validator("gateways")
    @classmethod
    def _named_once(cls, gateways: tuple[Gateway, ...]) -> tuple[Gateway, ...]:
        if not gateways:
            raise ValueError("there is no gateway; add a [[gts.gateways]] table with a url")
        [(name, count)] = Counter(gateway.name for gateway in gateways).most_common(1)
        if count > 1:
            raise ValueError(f"two gateways are called {name}; remove one or give it a name")
        return gateways

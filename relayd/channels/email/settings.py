"""The `[email]` section. Settings that pass cannot send a password in clear or break a header."""

import ssl
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, ConfigDict, Field, SecretStr, field_validator, model_validator

from relayd.config.section import AnyCase, ConfigPath, Host, Line, Port, Seconds, Section
from relayd.formats.addresses import is_loopback, split_mailbox
from relayd.net.oauth import Grant, TokenSource

_USUAL_PORTS = {"starttls": 587, "tls": 465, "none": 25}
_PUBLISHED_LIMITS = {"smtp.office365.com": {"connections": 3, "messages_per_minute": 30}}
MAX_BATCH = 1000


def _check_mailbox(text: str) -> str:
    split_mailbox(text)
    return text


Mailbox = Annotated[Line, AfterValidator(_check_mailbox)]


class OAuthSettings(Section):
    """The `oauth` table of a mail server or a mailbox."""

    token_url: Line = Field(
        description="The URL at which your mail provider gives out tokens. It must begin with "
        "https."
    )
    client_id: Line = Field(min_length=1, description="The id of the registered application.")
    client_secret: SecretStr | None = Field(default=None, description="The application's secret.")
    refresh_token: SecretStr | None = Field(
        default=None,
        description="The refresh token from a user's sign-in. Without it, relayd logs in as the "
        "application.",
    )
    scope: Line = Field(
        default="", description="The scopes that relayd asks for, with spaces between them."
    )

    @field_validator("token_url")
    @classmethod
    def _is_safe(cls, url: str) -> str:
        try:
            parts = urlsplit(url)
            host, _ = parts.hostname, parts.port
        except ValueError:
            host = None
        if not host or parts.scheme not in ("http", "https") or "@" in parts.netloc or " " in url:
            raise ValueError("not a token endpoint; write it as https://HOST/PATH")
        if parts.scheme == "http" and not is_loopback(host):
            raise ValueError("http would send the secret in clear; use https")
        return url

    @model_validator(mode="after")
    def _has_a_secret(self) -> Self:
        if not (self.client_secret or self.refresh_token):
            raise ValueError("there is no secret; set client_secret_file or refresh_token_file")
        return self


class MailAccount(Section):
    """How to reach and log in to a mail server, be it by SMTP or IMAP."""

    host: Host = Field(description="The server's name or IP address, as in its certificate.")
    security: Annotated[Literal["starttls", "tls", "none"], AnyCase] = Field(
        default="starttls",
        description='"starttls", "tls" or "none". With "tls", the connection is encrypted from its '
        "first byte. relayd always checks the certificate.",
    )
    username: Line | None = Field(
        default=None, description="The user name, if the server needs a login."
    )
    password: SecretStr | None = Field(
        default=None, description="The password of that user. relayd sends it only over TLS."
    )
    oauth: OAuthSettings | None = Field(
        default=None, description="Log in with an OAuth 2 token in place of a password."
    )
    ca_file: ConfigPath | None = Field(
        default=None,
        description="A PEM file of the certificate authorities to trust, in place of the system's.",
    )

    @field_validator("ca_file")
    @classmethod
    def _holds_certificates(cls, path: Path | None) -> Path | None:
        if path is None:
            return None
        if not path.is_file():
            raise ValueError(f"{path} is not a file; check the path")
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
        except ssl.SSLError:
            raise ValueError(f"{path} contains no certificate; save it in PEM format") from None
        except OSError as error:
            raise ValueError(f"cannot read {path} ({error.strerror}); check its mode") from None
        return path

    @model_validator(mode="after")
    def _login_is_whole_and_safe(self) -> Self:
        if self.password is not None and self.security == "none":
            raise ValueError(
                'security = "none" would send the password in clear; use "starttls" or "tls"'
            )
        if self.oauth:
            if self.security == "none":
                raise ValueError(
                    'security = "none" would send the token in clear; use "starttls" or "tls"'
                )
            if self.password:
                raise ValueError("both a password and oauth are set; keep one")
            if not self.username:
                raise ValueError("oauth is set but there is no username; set it to the address")
        elif self.username and not self.password:
            raise ValueError("username is set but there is no password; set password_file or oauth")
        if self.password and not self.username:
            raise ValueError("a password is set but there is no username; set username")
        return self

    def token_source(self) -> TokenSource | None:
        """A new source of tokens, to be closed after use. None without `oauth`."""
        if not (table := self.oauth):
            return None
        secret, refresh = (
            each.get_secret_value().strip() if each else ""
            for each in (table.client_secret, table.refresh_token)
        )
        return TokenSource(
            Grant(table.token_url, table.client_id, secret, refresh, table.scope, self.ca_file)
        )


class ServerSettings(MailAccount):
    """One `[[email.servers]]` table."""

    port: Port = Field(
        default=587,
        description='The server\'s port. The default is 465 if `security` is "tls", and 25 if it '
        'is "none".',
    )
    name: Line = Field(
        default="",
        description="The name of this route in logs and reports. By default, it is "
        "smtp://HOST:PORT.",
    )
    connections: int = Field(
        default=40,
        ge=1,
        le=200,
        description="The most connections that relayd opens at once. It opens fewer if the server "
        "allows fewer.",
    )
    keep_open: int = Field(
        default=8, ge=0, le=200, description="How many connections stay open between bulletins."
    )
    timeout: Seconds = Field(
        default=10,
        gt=0,
        description="The seconds that relayd waits for each reply, before it has sent the message.",
    )
    confirm_timeout: Seconds | None = Field(
        default=None,
        gt=0,
        description="The seconds that relayd waits for the server to confirm a message. By "
        "default, this is 15 times `timeout` at the last server, and 7 times at the others.",
    )
    messages_per_minute: int | None = Field(
        default=None,
        ge=1,
        le=1_000_000,
        description="The most messages that the server accepts in a minute, if it has such a "
        "limit.",
    )
    recipients_per_message: int | Literal["auto"] = Field(
        default="auto",
        description='The size of a batch, from 1 to 1000. With "auto", relayd uses batches only '
        "for over 100 equal emails, or if the server limits messages.",
    )
    messages_per_connection: int | None = Field(
        default=None,
        ge=1,
        le=1_000_000,
        description="The most messages that relayd sends over one connection. By default, this is "
        "10 for Exim, or else the limit that the server announces.",
    )
    chunking: bool = Field(
        default=True, description="If true, relayd uses CHUNKING (BDAT) where the server offers it."
    )

    @field_validator("recipients_per_message", mode="before")
    @classmethod
    def _is_auto_or_a_number(cls, size: Any) -> Any:
        word = str(size).strip().lower()
        if word != "auto" and not (word.isdecimal() and 1 <= int(word) <= MAX_BATCH):
            raise ValueError(f'write "auto", or a number from 1 to {MAX_BATCH}')
        return word if word == "auto" else int(word)

    @model_validator(mode="before")
    @classmethod
    def _published_limits(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        return {**_PUBLISHED_LIMITS.get(str(table.get("host")).strip().lower(), {}), **table}

    @model_validator(mode="before")
    @classmethod
    def _port_and_security_imply_each_other(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        implied = "tls" if table.get("port") in (465, "465") else "starttls"
        security = str(table.get("security", implied)).strip().lower()
        return {"security": implied, "port": _USUAL_PORTS.get(security, 587), **table}

    @model_validator(mode="after")
    def _has_a_name(self) -> Self:
        if not self.name:
            host = f"[{self.host}]" if ":" in self.host else self.host
            object.__setattr__(self, "name", f"smtp://{host}:{self.port}")  # the model is frozen
        return self


class EmailSettings(Section):
    """The `[email]` section."""

    model_config = ConfigDict(validate_by_name=True)

    sender: Mailbox = Field(
        alias="from", description="The sending address, alone or as `Name <address>`."
    )
    reply_to: Mailbox | None = Field(
        default=None,
        description="The address for replies. By default, replies go to the sending address.",
    )
    ascii: bool = Field(
        default=True,
        description="If true, relayd changes the subject and the text to plain ASCII letters.",
    )
    attempts: int = Field(
        default=25,
        ge=1,
        le=1000,
        description="The most attempts for each address. With the defaults, relayd tries for about "
        "20 minutes.",
    )
    retry_delay: Seconds = Field(
        default=2,
        description="The seconds before the second attempt. The wait then doubles each time, up to "
        "60 seconds.",
    )
    delivery_reports: bool = Field(
        default=True,
        description="If true, relayd asks for delivery reports (DSN) where the server offers them.",
    )
    read_receipts: bool = Field(
        default=True,
        description="If true, relayd asks the reader's mail program for a read receipt.",
    )
    attach_cap: bool = Field(
        default=False,
        description="If true, relayd attaches the CAP file. This needs a `[cap]` section.",
    )
    servers: tuple[ServerSettings, ...] = Field(
        description="The mail servers; each is used when those before it are down."
    )

    @field_validator("servers")
    @classmethod
    def _are_distinct(cls, servers: tuple[ServerSettings, ...]) -> tuple[ServerSettings, ...]:
        if not servers:
            raise ValueError("no server is listed; add an [[email.servers]] table with a host")
        names = [server.name for server in servers]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"{name} is listed twice; remove one, or give each its own name")
        return servers

    @property
    def address(self) -> str:
        """The sending address without its display name."""
        return split_mailbox(self.sender)[1]

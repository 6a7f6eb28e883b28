"""The settings of an IMAP folder, and the `[receipts]` section that lists such folders."""

from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from relayd.channels.email.settings import MailAccount
from relayd.config.section import Line, Port, Section

_TLS_PORT, _PLAIN_PORT = 993, 143


class MailboxSettings(MailAccount):
    """An IMAP folder. Settings that would send a password in clear are refused."""

    port: Port = Field(
        default=_PLAIN_PORT,
        description='The server\'s port. The default is 993 if `security` is "tls". If you give '
        "neither key, relayd uses TLS on port 993.",
    )
    folder: Line = Field(
        default="INBOX", min_length=1, description="The folder to watch. relayd only reads it."
    )
    name: Line = Field(
        default="",
        description="The name of this mailbox in logs. The journal notes under this name how far "
        "relayd has read. By default, it is imap://USER@HOST/FOLDER.",
    )

    @model_validator(mode="before")
    @classmethod
    def _imply_port_and_security(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        implied = "tls" if str(table.get("port", _TLS_PORT)) == str(_TLS_PORT) else "starttls"
        is_tls = str(table.get("security", implied)).strip().lower() == "tls"
        return {"security": implied, "port": _TLS_PORT if is_tls else _PLAIN_PORT, **table}

    @model_validator(mode="after")
    def _name_it(self) -> Self:
        if not self.name:
            user = f"{self.username}@" if self.username else ""
            # The usual ports stay out, so that a move between them keeps the place in the mailbox.
            port = "" if self.port in (_TLS_PORT, _PLAIN_PORT) else f":{self.port}"
            name = f"imap://{user}{self.host}{port}/{self.folder}"
            object.__setattr__(self, "name", name)  # the model is frozen
        return self


class ReceiptsSettings(Section):
    mailboxes: tuple[MailboxSettings, ...] = Field(
        max_length=20,
        description="The mailboxes of `from` and `reply_to`, where bounces and replies arrive.",
    )

    @field_validator("mailboxes")
    @classmethod
    def _differ(cls, mailboxes: tuple[MailboxSettings, ...]) -> tuple[MailboxSettings, ...]:
        if not mailboxes:
            raise ValueError("none is listed; add a [[receipts.mailboxes]] table with a host")
        seen = set()
        for mailbox in mailboxes:
            if mailbox.name in seen:
                raise ValueError(f"{mailbox.name} is listed twice; remove one")
            seen.add(mailbox.name)
        return mailboxes

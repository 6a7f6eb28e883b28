"""An IMAP mailbox as a way in."""

from contextlib import AsyncExitStack
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from relayd.channels.gts.settings import MAILBOX
from relayd.config.mailbox import MailboxSettings
from relayd.config.section import Line, Several
from relayd.sources import SourceSpec, StandIns


def _sender(text: str) -> str:
    if not MAILBOX.fullmatch(f"x{text}") or "*" in text:
        raise ValueError("write an address alone, or @centre.example for all of a domain")
    return text.lower()


class RelayMailbox(MailboxSettings):
    senders: Several[Annotated[Line, AfterValidator(_sender)]] = Field(
        min_length=1,
        description="The From addresses that you trust. Write @centre.example to trust a whole "
        "domain.",
    )
    authserv_id: Line = Field(
        default="",
        description="The first word of the Authentication-Results header that your own mail server "
        'adds. For a mailbox at Microsoft 365, write "microsoft365".',
    )
    authentication_headers: int = Field(
        default=1,
        ge=1,
        le=5,
        description="The number of those headers that your server adds to every mail. Each filter "
        "adds one.",
    )
    require_authentication: bool = Field(
        default=True,
        description="If false, relayd trusts the From address alone. Anyone can forge that "
        "address.",
    )

    @model_validator(mode="after")
    def _can_authenticate(self) -> Self:
        if self.require_authentication and not self.authserv_id:
            raise ValueError(
                "set authserv_id to the first word of your mail server's Authentication-Results "
                "header, or require_authentication = false to trust the From address alone"
            )
        return self


async def stub_mailbox(name: str, stack: AsyncExitStack, folder: Path) -> MailboxSettings:
    """Start an IMAP stub whose mail is the .eml files in `folder`, and return its settings."""
    from relayd.stubs.imap import ImapStub

    stub = await stack.enter_async_context(ImapStub(folder))
    return MailboxSettings(name=name, host="127.0.0.1", port=stub.port, security="none")


async def _stand_in(real: RelayMailbox, run: StandIns) -> RelayMailbox:
    stub = await stub_mailbox(real.name, run.stack, run.folder(real.name, ".eml files"))
    trust = {"senders", "authserv_id", "authentication_headers", "require_authentication"}
    return RelayMailbox(**stub.model_dump(exclude_none=True), **real.model_dump(include=trust))


SPEC = SourceSpec(
    key="relay.mailboxes",
    label="mailbox",
    settings=RelayMailbox,
    module="relayd.sources.mail.reader",
    stand_in=_stand_in,
    local=True,
)

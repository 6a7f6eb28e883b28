"""Dry-run stand-ins for mailboxes. The settings that come back can reach nothing real."""

from contextlib import AsyncExitStack
from pathlib import Path

from relayd.channels.email.stand_in import RECEIPTS
from relayd.config.mailbox import MailboxSettings
from relayd.config.receipts import ReceiptsSettings
from relayd.stubs.imap import ImapStub


async def stand_in(
    settings: MailboxSettings, stack: AsyncExitStack, folder: Path
) -> MailboxSettings:
    """Start a stub whose mail is the .eml files that are put in `folder`."""
    stub = await stack.enter_async_context(ImapStub(folder))
    return MailboxSettings(name=settings.name, host="127.0.0.1", port=stub.port, security="none")


async def receipts_stand_in(
    settings: ReceiptsSettings, stack: AsyncExitStack, out: Path
) -> ReceiptsSettings:
    """Their mail is the .eml files in `out`/receipts, `out`/receipts-2 and so on."""
    stubs = [
        await stand_in(real, stack, out / (f"{RECEIPTS}-{number}" if number > 1 else RECEIPTS))
        for number, real in enumerate(settings.mailboxes, 1)
    ]
    return ReceiptsSettings(mailboxes=tuple(stubs))

"""The pager's dry-run stand-in, so that a dry run wakes no duty officer."""

from contextlib import AsyncExitStack
from pathlib import Path

from pydantic import SecretStr

from relayd.channels.pager.settings import PagerSettings
from relayd.channels.sms.stand_in import start_stub


async def stand_in(settings: PagerSettings, stack: AsyncExitStack, out: Path) -> PagerSettings:
    """The section's email addresses stay, since the mail servers are stubs."""
    if not settings.urls:
        return settings
    stub = await start_stub(stack, out)
    urls = (SecretStr(f"{stub}pager-{number + 1}") for number in range(len(settings.urls)))
    return settings.model_copy(update={"urls": tuple(urls)})

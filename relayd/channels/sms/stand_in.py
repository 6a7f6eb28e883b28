"""The SMS channel's dry-run stand-in: a loopback provider, and no real secret."""

import os
from contextlib import AsyncExitStack
from pathlib import Path

from pydantic import SecretStr

from relayd.channels.sms.settings import PLACEHOLDER, SmsProvider, SmsSettings
from relayd.channels.sms.stubs.provider import sms_stub


async def stand_in(settings: SmsSettings, stack: AsyncExitStack, out: Path) -> SmsSettings:
    provider = SmsProvider(url=SecretStr(await start_stub(stack, out) + PLACEHOLDER))
    return settings.model_copy(update={"providers": (provider,) * len(settings.providers)})


async def start_stub(stack: AsyncExitStack, out: Path) -> str:
    """The stub's Apprise URL, to which the address is appended."""
    port = await stack.enter_async_context(sms_stub(out / "sms"))
    # Apprise would hand even a loopback request to the proxy that the environment names.
    before = os.environ.get("no_proxy")  # the lower-case name takes precedence
    os.environ["no_proxy"] = "*"
    if before is None:
        stack.callback(os.environ.pop, "no_proxy", None)
    else:
        stack.callback(os.environ.update, no_proxy=before)
    return f"form://127.0.0.1:{port}/?-to="

"""Stand-ins for the mail servers. The settings that come back can reach nothing real."""

from contextlib import AsyncExitStack
from pathlib import Path

from relayd.channels.email.limits import Limits
from relayd.channels.email.settings import EmailSettings, ServerSettings
from relayd.channels.email.stubs.smtp import SmtpStub

RECEIPTS = "receipts"  # the folder that the stubs put their answers in


async def stand_in(settings: EmailSettings, stack: AsyncExitStack, out: Path) -> EmailSettings:
    """Start a stub for each server. They write what they receive under `out`/email."""
    servers = []
    for server in settings.servers:
        stub = await stack.enter_async_context(SmtpStub(out / "email", answers=out / RECEIPTS))
        # Built anew, so that a key which is added later cannot carry a host or a secret over.
        servers.append(
            ServerSettings(
                name=server.name,
                host="127.0.0.1",
                port=stub.port,
                security="none",
                connections=server.connections,
                keep_open=server.keep_open,
                recipients_per_message=Limits(server, None).batch,
            )
        )
    return settings.model_copy(update={"servers": tuple(servers)})

"""The email channel, over SMTP."""

import time
from contextlib import suppress
from typing import Any

from relayd.channels.base import Channel
from relayd.channels.email.settings import EmailSettings, ServerSettings
from relayd.channels.spec import ChannelSpec, Context, DryRun, RosterColumn
from relayd.errors import InputError
from relayd.formats.addresses import read_email, split_emails

RECEIPTS = "receipts"  # the folder that the stubs put their answers in


def _build(settings: EmailSettings, context: Context) -> Channel[Any]:
    from relayd.channels.email.channel import EmailChannel

    channel = EmailChannel(settings, context.centre_name, context.services)
    if settings.attach_cap and (cap := context.settings.get("cap")):
        from relayd.channels.cap.writer import AlertFiles

        with suppress(InputError):  # the CAP channel reports it, and mail must go without
            channel.cap_file = AlertFiles(cap, context.centre_name, context.countries).of
    return channel


async def _stand_in(settings: EmailSettings, run: DryRun) -> EmailSettings:
    """Start a stub for each server. They write what they receive under `out`/email."""
    from relayd.channels.email.batches import BatchSize
    from relayd.channels.email.pace import Pace
    from relayd.channels.email.stubs import SmtpStub

    servers = []
    for server in settings.servers:
        stub = await run.stack.enter_async_context(
            SmtpStub(run.out / "email", answers=run.out / RECEIPTS)
        )
        size = server.recipients_per_message
        if Pace(server.messages_per_minute, time.monotonic).by_the_minute:
            size = BatchSize(server, None).of(many=False, limited=True)
        # Built anew, so that a key which is added later cannot carry a host or a secret over.
        servers.append(
            ServerSettings(
                name=server.name,
                host="127.0.0.1",
                port=stub.port,
                security="none",
                connections=server.connections,
                keep_open=server.keep_open,
                recipients_per_message=size,
            )
        )
    return settings.model_copy(update={"servers": tuple(servers)})


SPEC = ChannelSpec(
    name="email",
    label="email",
    proves="The next mail server took the message (SMTP 250). That does not show that it "
    "reached a mailbox.",
    settings=EmailSettings,
    build=_build,
    stand_in=_stand_in,
    column=RosterColumn(
        "email addresses",
        "emails mail courriel mel correo correoelectronico eposta",
        split_emails,
        lambda typed, region, country: (read_email(typed), ""),
    ),
)

"""The email channel, over SMTP.

The routes and stubs are imported only when they are used, so a channel that is off costs nothing.
"""

from contextlib import suppress
from typing import Any

from relayd.channels.base import Channel
from relayd.channels.email.settings import EmailSettings
from relayd.channels.spec import ChannelSpec, Context, DryRun, RosterColumn
from relayd.errors import InputError
from relayd.formats.addresses import read_email, split_emails


def _build(settings: EmailSettings, context: Context) -> Channel[Any]:
    from relayd.channels.email.channel import EmailChannel

    channel = EmailChannel(settings, context.centre_name, context.services)
    if settings.attach_cap and (cap := context.settings.get("cap")):
        from relayd.channels.cap.alert import AlertFiles

        with suppress(InputError):  # the CAP channel reports it, and mail must go without
            channel.cap_file = AlertFiles(cap, context.centre_name).of
    return channel


async def _stand_in(settings: EmailSettings, run: DryRun) -> EmailSettings:
    from relayd.channels.email.stand_in import stand_in

    return await stand_in(settings, run.stack, run.out)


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

"""The channel to the WMO Global Telecommunication System (GTS)."""

import re
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

from relayd.channels.base import Channel
from relayd.channels.email.settings import EmailSettings
from relayd.channels.gts.settings import Endpoint, Gateway, GtsSettings
from relayd.channels.spec import ChannelSpec, Context, DryRun

# Only what is listed here is carried over, so a key added later cannot leak into a dry run.
KEPT = {"name", "sequence_digits", "file_names", "file_content"}


def _build(settings: GtsSettings, context: Context) -> Channel[Any]:
    from relayd.channels.gts.channel import GtsChannel

    email = context.settings.get("email")
    if email is None and "email" in context.settings:  # it is broken: only mailto has no route
        email = EmailSettings.model_construct(sender="", servers=())
    return GtsChannel(settings, email, context.services, context.state_dir)


async def _stand_in(settings: GtsSettings, run: DryRun) -> GtsSettings:
    """Start a stub for each gateway, with its name and protocol. They write under `out`/gts."""
    gateways = []
    for number, gateway in enumerate(settings.gateways, 1):
        label = re.sub(r"[^A-Za-z0-9]+", "-", gateway.name).strip("-")[:60]
        folder = run.out.absolute() / "gts" / f"{number}-{label}"
        table = gateway.model_dump(include=KEPT)
        places = (("url", folder), ("backup", folder.with_name(f"{folder.name}-backup")))
        for (key, place), endpoint in zip(places, gateway.endpoints, strict=False):
            table[key] = await _start_stub(endpoint, table, run.stack, place)
        gateways.append(Gateway.model_validate(table))
    return settings.model_copy(update={"gateways": tuple(gateways)})


async def _start_stub(
    endpoint: Endpoint, table: dict[str, Any], stack: AsyncExitStack, folder: Path
) -> str:
    """Start one stub and return its URL. What it takes to trust the stub goes into `table`."""
    if endpoint.scheme == "mailto":
        return f"mailto:{endpoint.path}"  # it goes through [email], which has its own stand-in
    folder.mkdir(parents=True, exist_ok=True)
    if endpoint.scheme == "file":
        return folder.as_uri()
    if endpoint.scheme == "tcp":
        from relayd.channels.gts.stubs.tcp import SocketStub

        return (await stack.enter_async_context(SocketStub(folder))).url
    if endpoint.scheme == "sftp":
        from relayd.channels.gts.stubs.sftp import SftpStub

        sftp = await stack.enter_async_context(SftpStub(folder))
        table.setdefault("host_key", []).append(sftp.host_key)
        return _with_login(sftp.url, sftp.password)

    from tempfile import TemporaryDirectory

    from relayd.channels.gts.stubs.ftp import FtpStub

    ftp = await stack.enter_async_context(FtpStub(folder, secure=endpoint.scheme == "ftps"))
    if ftp.certificate:
        if "ca_file" not in table:  # a primary and its backup share one
            table["ca_file"] = Path(stack.enter_context(TemporaryDirectory()), "trusted.pem")
        with table["ca_file"].open("ab") as trusted:
            trusted.write(ftp.certificate)
    return _with_login(ftp.url, ftp.password)


def _with_login(url: str, password: str) -> str:
    return url.replace("://", f"://dryrun:{password}@")


def _folders(settings: GtsSettings) -> dict[str, Path]:
    return {
        f"gateways[{number}].{key}": Path(endpoint.path)
        for number, gateway in enumerate(settings.gateways, 1)
        for key, endpoint in zip(("url", "backup"), gateway.endpoints, strict=False)
        if endpoint.scheme == "file"
    }


SPEC = ChannelSpec(
    name="gts",
    label="GTS",
    proves="The gateway's link or folder took the bulletin. That does not show that the GTS "
    "passed it on.",
    settings=GtsSettings,
    build=_build,
    stand_in=_stand_in,
    targets=lambda settings: [gateway.name for gateway in settings.gateways],
    publishes=True,
    head_start=True,
    wmo_heading=True,
    notes=False,
    folders=_folders,
)

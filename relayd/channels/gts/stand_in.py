"""Stand-ins for the GTS gateways: the same names and protocols, and no way to a real one."""

import re
from contextlib import AsyncExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from relayd.channels.gts.settings import Endpoint, Gateway, GtsSettings
from relayd.channels.gts.stubs.tcp import SocketStub

# Only what is listed here is carried over, so a key added later cannot leak into a dry run.
KEPT = {"name", "sequence_digits", "file_names", "file_content"}


async def stand_in(settings: GtsSettings, stack: AsyncExitStack, out: Path) -> GtsSettings:
    """What arrives is written to a folder for each gateway under `out`/gts."""
    gateways = []
    for number, gateway in enumerate(settings.gateways, 1):
        label = re.sub(r"[^A-Za-z0-9]+", "-", gateway.name).strip("-")[:60]
        folder = out.absolute() / "gts" / f"{number}-{label}"
        table = gateway.model_dump(include=KEPT)
        places = (("url", folder), ("backup", folder.with_name(f"{folder.name}-backup")))
        for (key, place), endpoint in zip(places, gateway.endpoints, strict=False):
            table[key] = await _replace(endpoint, table, stack, place)
        gateways.append(Gateway.model_validate(table))
    return settings.model_copy(update={"gateways": tuple(gateways)})


async def _replace(
    endpoint: Endpoint, table: dict[str, Any], stack: AsyncExitStack, folder: Path
) -> str:
    """Start one stub and return its URL. What it takes to trust the stub goes into `table`."""
    if endpoint.scheme == "mailto":
        return f"mailto:{endpoint.path}"  # it goes through [email], which has its own stand-in
    folder.mkdir(parents=True, exist_ok=True)
    if endpoint.scheme == "file":
        return folder.as_uri()
    if endpoint.scheme == "tcp":
        return (await stack.enter_async_context(SocketStub(folder))).url
    if endpoint.scheme == "sftp":
        from relayd.channels.gts.stubs.sftp import SftpStub

        sftp = await stack.enter_async_context(SftpStub(folder))
        table.setdefault("host_key", []).append(sftp.host_key)
        return _with_login(sftp.url, sftp.password)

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

"""The GTS as a way in: a socket that a GTS centre connects to, and a folder of GTS files."""

import socket
from ipaddress import IPv4Address, IPv4Network, IPv6Network, ip_network
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, IPvAnyAddress

from relayd.config.section import ConfigPath, Port, Seconds, Section, Several
from relayd.sources import HeadingPattern, Name, SourceSpec, StandIns


def _network(text: Any) -> IPv4Network | IPv6Network:
    try:
        return ip_network(str(text).strip(), strict=False)
    except ValueError:
        raise ValueError(
            "write an IP address or a network, such as 192.0.2.7 or 192.0.2.0/28, not a name"
        ) from None


Network = Annotated[IPv4Network | IPv6Network, BeforeValidator(_network)]


class GtsSource(Section):
    name: Name = Field(description="The name of this source in rules and in the journal.")
    headings: Several[HeadingPattern] = Field(
        min_length=1,
        description='The headings that you trust, as "TTAAii CCCC". A ? stands for one character, '
        "and a * at the end stands for the rest.",
    )
    gateways: Several[Name] = Field(
        default=(),
        description="The names of your GTS gateways that lead back to this source. They get "
        "nothing that came from it.",
    )


class RelayListener(GtsSource):
    host: IPvAnyAddress = Field(description="The address of this machine on which relayd listens.")
    port: Port = Field(description="The port that you have agreed with the GTS centre.")
    peers: Several[Network] = Field(
        min_length=1, description="The IP addresses or networks of the senders that you trust."
    )
    connections: int = Field(
        default=8,
        ge=1,
        le=256,
        description="The most connections that those senders may keep open. One more connection "
        "replaces the quietest one.",
    )
    idle_timeout: Annotated[Seconds, Field(gt=0)] = Field(
        default=86400,
        description="relayd closes a connection that has been silent for this many seconds.",
    )


class RelayFolder(GtsSource):
    path: ConfigPath = Field(description="The folder that GTS files are put in.")
    cap_senders: Several[Name] = Field(
        default=(), description="The CAP senders that you trust. Their files need no heading."
    )


async def _listener_stand_in(real: RelayListener, run: StandIns) -> RelayListener:
    """Listen on a free port of 127.0.0.1, which also stands for the announced peers."""
    host = IPv4Address("127.0.0.1")
    with socket.create_server((str(host), 0)) as free:
        port = free.getsockname()[1]
    run.announce(real.name, host=str(host), port=port, takes="GTS frames")
    return real.model_copy(update={"host": host, "port": port, "peers": (IPv4Network(host),)})


async def _folder_stand_in(real: RelayFolder, run: StandIns) -> RelayFolder:
    return real.model_copy(update={"path": run.folder(real.name, "GTS files")})


LISTENER = SourceSpec(
    key="relay.listeners",
    label="listener",
    settings=RelayListener,
    module="relayd.sources.gts.listener",
    stand_in=_listener_stand_in,
    claim=lambda listener: f"listen on {listener.host} port {listener.port}",
    gts_traffic=True,
    local=True,
)
FOLDER = SourceSpec(
    key="relay.folders",
    label="folder",
    settings=RelayFolder,
    module="relayd.sources.gts.files",
    stand_in=_folder_stand_in,
    folder=lambda folder: folder.path,
    claim=lambda folder: f"watch {folder.path}",
    gts_traffic=True,
    local=True,
)

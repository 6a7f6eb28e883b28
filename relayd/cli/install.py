"""The commands that set a centre up: `init`, `wis2 metadata`, `install` and `completion`."""

import grp
import os
import pwd
import re
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import click
from click.shell_completion import BashComplete, FishComplete, ZshComplete

from relayd import clock
from relayd.cli.common import config_option, print_json, warn
from relayd.config.locate import state_link
from relayd.errors import InputError

SAMPLES = {
    "relayd.toml": "relayd.toml",
    "recipients.csv": "recipients.csv",
    "bulletin.txt": "watch.txt",
}
NATIONAL = SAMPLES | {
    "relayd.toml": "national-relay.toml",
    "recipients.csv": "national-recipients.csv",
    "points.csv": "national-points.csv",
}
USER = "relayd"
STATE_DIR = "/var/lib/relayd"
SAMPLE_PROGRAM = "/opt/relayd/bin/relayd"  # as it stands in the unit
COMMAND_SECONDS = 120

SHELLS = {"bash": BashComplete, "zsh": ZshComplete, "fish": FishComplete}


@click.command("init")
@click.argument("folder", type=Path, metavar="DIR")
@click.option(
    "--national", is_flag=True, help="For a centre that passes on its provider's bulletins."
)
def init(folder: Path, national: bool) -> None:
    """Write a commented config, a roster and a sample bulletin to start from."""
    samples = NATIONAL if national else SAMPLES
    try:
        if there := [name for name in samples if (folder / name).exists()]:
            raise InputError(f"{folder} already has {', '.join(there)}; choose another folder")
        for name, sample in samples.items():
            content = _sample(sample).replace('"national-', '"')  # the files' names
            _write(folder / name, content)
    except OSError as error:
        raise InputError(f"cannot write to {folder} ({error.strerror}); choose another") from None
    send = f"relayd send bulletin.txt {'--by-rules ' if national else ''}--dry-run"
    click.echo(
        f"Wrote {', '.join(samples)} to {folder}. From there:\n"
        f"  {send}   try it out, reaching nobody\n"
        f"  {'relayd check --probe':{len(send)}}   once your own servers and recipients are in"
    )


@click.group("wis2")
def wis2_group() -> None:
    """Prepare to publish on WIS2."""


@wis2_group.command("metadata")
@config_option
@click.option(
    "--area",
    nargs=4,
    type=float,
    default=(-180, -90, 180, 90),
    metavar="WEST SOUTH EAST NORTH",
    help="The area of the alerts, in degrees. By default the world.",
)
def metadata(config_path: Path | None, area: tuple[float, float, float, float]) -> None:
    """Print the discovery metadata record that the centre must register."""
    from relayd.channels import cap, wis2
    from relayd.channels.wis2.documents import discovery_record
    from relayd.config.load import load_config

    west, south, east, north = area
    if not (-180 <= west < east <= 180 and -90 <= south < north <= 90):
        raise InputError("--area: give west, south, east and north, such as -30 25 45 70")
    config = load_config(config_path)
    settings, files = config.of(wis2.SPEC), config.of(cap.SPEC)
    if not (settings and files):
        raise InputError("the record is made from [wis2] and [cap]; add them to the config")
    if settings.policy == "recommended" and not settings.license_url:
        raise InputError("wis2.license_url: missing; WMO wants a licence for recommended data")
    print_json(discovery_record(settings, files, config.centre.name, area, clock.now()))


@click.command("install")
@click.option("--root", type=Path, default="/", metavar="DIR", help="Install into a system image.")
def command(root: Path) -> None:
    """Make the service's user, folders and systemd unit."""
    from relayd.engine.check import hidden_by_unit

    root, program = root.absolute(), Path(sys.executable).with_name("relayd")
    if os.geteuid() != 0:
        raise InputError("only root can install the service; run it again with sudo")
    if not program.is_file() or not re.fullmatch(r"[\w./+-]+", str(program)):
        raise InputError(f"a unit cannot start {program}; install relayd into /opt/relayd")
    if hidden := hidden_by_unit(program) or hidden_by_unit(Path(sys.executable).resolve()):
        fault = f"the service cannot see {hidden}; install relayd and its Python under /opt or /usr"
        if root == Path("/"):
            raise InputError(fault)
        warn(fault)
    try:
        is_new = _install(root, program)
    except OSError as error:
        raise InputError(
            f"cannot write {error.filename} ({error.strerror}); mend that, and run it again"
        ) from None
    if root == Path("/") and Path("/run/systemd/system").is_dir():
        _run("systemctl", "daemon-reload")
    click.echo(f"Installed the user {USER}, its folders and relayd.service.")
    click.echo(
        "Put your servers and recipients into /etc/relayd. Then:\n"
        f"  runuser -u {USER} -- {program} check --probe\n"
        "  systemctl enable --now relayd"
        if is_new
        else "The config in /etc/relayd was kept. Now run: systemctl restart relayd"
    )


def _install(root: Path, program: Path) -> bool:
    """Write the user, the folders and the unit. Returns whether the config is new."""
    os.umask(0o022)
    _write(users := root / "etc/sysusers.d/relayd.conf", _sample("relayd.sysusers"))
    _run("systemd-sysusers", *([f"--root={root}"] if root != Path("/") else []), users.name)
    uid, gid = _ids(root)

    folder = root / "etc/relayd"
    # With the set-group-id bit, a file that an editor saves there stays readable to relayd.
    _make_folder(folder, 0, gid, 0o2755)
    _make_folder(folder / "credentials", 0, gid, 0o2750)
    _make_folder(root / STATE_DIR[1:], uid, gid, 0o2770)
    config = folder / "relayd.toml"
    if is_new := not config.exists():
        for name, sample in SAMPLES.items():
            if not (path := folder / name).exists():
                _write(path, _sample(sample).replace('dir = "state"', f'dir = "{STATE_DIR}"'))
                os.chown(path, 0, gid)
                path.chmod(0o640)
    if not state_link(config).is_symlink():
        state_link(config).symlink_to(STATE_DIR)

    unit = _sample("relayd.service").replace(SAMPLE_PROGRAM, str(program))
    _write(root / "etc/systemd/system/relayd.service", unit)
    link = root / "usr/local/bin/relayd"
    if link != program and (link.is_symlink() or not link.exists()):
        link.parent.mkdir(parents=True, exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(program)
    os.sync()
    return is_new


def _sample(name: str) -> str:
    return files("relayd").joinpath("samples", name).read_text(encoding="utf-8")


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


def _make_folder(path: Path, uid: int, gid: int, mode: int) -> None:
    """Make a folder. One that is there keeps the rights that its administrator gave it."""
    if not path.is_dir():
        path.mkdir(parents=True)
        os.chown(path, uid, gid)
        path.chmod(mode)


def _ids(root: Path) -> tuple[int, int]:
    if root == Path("/"):
        return pwd.getpwnam(USER).pw_uid, grp.getgrnam(USER).gr_gid
    rows = (line.split(":") for line in (root / "etc/passwd").read_text().splitlines())
    return next((int(row[2]), int(row[3])) for row in rows if row[0] == USER)


def _run(*command: str) -> None:
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=COMMAND_SECONDS)
    except FileNotFoundError:
        raise InputError(
            f"{command[0]} is missing. Install systemd, or start `relayd run` in your own way"
        ) from None
    except subprocess.TimeoutExpired:
        raise InputError(f"{command[0]} did not end in {COMMAND_SECONDS} s; try again") from None
    if done.returncode:
        raise InputError(f"{command[0]} failed: {done.stderr.strip()}")


@click.command("completion")
@click.argument("shell", type=click.Choice(list(SHELLS), case_sensitive=False))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script for Tab completion in a shell.

    \b
    bash, in ~/.bashrc:  eval "$(relayd completion bash)"
    zsh, in ~/.zshrc:    eval "$(relayd completion zsh)"
    fish, once:          relayd completion fish > ~/.config/fish/completions/relayd.fish
    """
    completer = SHELLS[shell](context.find_root().command, {}, "relayd", "_RELAYD_COMPLETE")
    click.echo(completer.source())

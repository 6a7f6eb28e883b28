"""Lists what users and their scripts can rely on, one fact on each line.

`released.txt` is this list for the last release. At a release, add to it with
`python -m tests.released`. Lines are never taken out.
"""

import ast
import dataclasses
import enum
import importlib
import inspect
import json
import pkgutil
import re
import socket
import tempfile
from pathlib import Path
from typing import get_args

import click
from aiohttp import web
from click.testing import CliRunner
from pydantic import BaseModel

import relayd.web
from relayd import cli
from relayd.channels import base, spec
from relayd.config import settings
from relayd.config.locate import dry_state_dir
from relayd.engine.lock import socket_address
from relayd.journal.records import OPEN, State
from tests.live import SAMPLES, Site, wait_for

FILE = Path(__file__).with_name("released.txt")
LEVELS = {"debug", "info", "warning", "error", "exception", "critical"}
COUNTED = re.compile(r"\.(counts|states)\..*")  # keyed by what happened, so by chance

RELAY = """
[relay]
max_age = 1
folders = [{ name = "files", path = "in", headings = ["WEME40 LTAA"] }]
rules = [{ channels = ["email"] }]
[[tests.schedules]]
day = "first Tuesday"
time = "10:00"
"""
ROSTER = "country,institution,email,fax\nGreece,TWC,duty@gr.example,+1 202 555 0113\n"
ROSTER += "Italy,SOM,not an address,\n"


def commands(command=cli.relayd, path="relayd"):
    yield f"command {path}"
    for each in command.params:
        if isinstance(each, click.Option):
            value = "" if each.is_flag else " VALUE"
            yield from (f"command {path} {flag}{value}" for flag in each.opts + each.secondary_opts)
    context = click.Context(command)
    for name in command.list_commands(context) if isinstance(command, click.Group) else ():
        yield from commands(command.get_command(context, name), f"{path} {name}")


def _sections(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _sections(inner)


def config_keys(section=None, path=""):
    section = section or getattr(settings, "config_class", lambda: settings.Config)()
    for key, field in section.model_fields.items():
        name = path + (field.alias or key)
        yield f"config {name}"
        if key in section.secret_keys():
            yield f"config {name}_file"
        inner = list(_sections(field.annotation))
        if inner and not field.is_required():
            yield f"config {name} may be left out"
        elif not field.is_required() and not field.default_factory:
            value = field.default
            value = int(value) if isinstance(value, float) and value.is_integer() else value
            value = sorted(value) if isinstance(value, frozenset) else value
            yield f"config {name} = {json.dumps(value, default=str)}"
        for each in inner:
            yield from config_keys(each, f"{name}.")


def routes():
    for found in pkgutil.walk_packages(relayd.web.__path__, "relayd.web."):
        values = vars(importlib.import_module(found.name)).values()
        tables = [each for each in values if isinstance(each, web.RouteTableDef)]
        for route in (route for table in tables for route in table):
            choice = re.fullmatch(r"/\{\w+:(.*)\}", route.path)
            paths = [f"/{name}" for name in choice[1].split("|")] if choice else [route.path]
            yield from (f"route {route.method} {path}" for path in paths)


def log_events():
    def names(node):
        if isinstance(node, ast.IfExp):
            return [*names(node.body), *names(node.orelse)]
        return [node.value] if isinstance(node, ast.Constant) else []

    # A delivery's end is logged under the name of its state.
    yield from (f"log {state}" for state in State if state not in OPEN)
    for path in Path(relayd.__file__).parent.rglob("*.py"):
        if "structlog" not in (source := path.read_text()):
            continue
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Call) and node.args:
                called = getattr(node.func, "attr", None)
                # A call such as `write(...)` stands for a level that is chosen as it runs.
                if called in LEVELS or getattr(node.func, "id", "") in ("write", "_log_setup"):
                    yield from (f"log {name}" for name in names(node.args[0]))


def channel_interface():
    def parameters(name, function):
        yield f"base {name}" + " is async" * inspect.iscoroutinefunction(function)
        for place, each in enumerate(inspect.signature(function).parameters.values()):
            yield f"base {name} takes {each.name} at {place}"
        needed = [
            each.name
            for each in inspect.signature(function).parameters.values()
            if each.default is each.empty
        ]
        yield f"base {name} needs ({', '.join(needed)})"

    yield from (f"base {name}" for name in ("Payload",) if hasattr(base, name))
    for name, kind in {**vars(base), **vars(spec)}.items():
        if not inspect.isclass(kind) or kind.__module__ not in (base.__name__, spec.__name__):
            continue
        if issubclass(kind, enum.Enum):
            yield from (f"base {name}.{each.name} = {each.value}" for each in kind)
        elif dataclasses.is_dataclass(kind):
            yield from parameters(name, kind)
        else:
            yield f"base {name} leaves abstract ({', '.join(sorted(kind.__abstractmethods__))})"
            yield from (f"base {name}.{key}" for key in inspect.get_annotations(kind))
            for key, member in vars(kind).items():
                if inspect.isfunction(member) and key[0] != "_":
                    yield from parameters(f"{name}.{key}", member)


def _keys(value, path):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield COUNTED.sub(r".\1", f"{path}.{key}")
            yield from _keys(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from _keys(inner, f"{path}[]")


def replies(folder):
    """The JSON keys, CSV columns, metrics and log fields of a dry-run daemon at work."""
    site = Site(folder, (SAMPLES / "relayd.toml").read_text() + RELAY, ROSTER)
    state, text, found = dry_state_dir(folder / "state"), (SAMPLES / "watch.txt").read_text(), []

    def fetch(method, path, body=None):
        data = json.dumps(body or {}).encode()
        head = f"{method} {path} HTTP/1.0\r\nContent-Length: {len(data)}\r\n\r\n"
        with socket.socket(socket.AF_UNIX) as sock, socket_address(state) as address:
            sock.settimeout(60)
            sock.connect(address)
            sock.sendall(head.encode() + data)
            with sock.makefile("rb") as stream:
                return stream.read().partition(b"\r\n\r\n")[2].decode()

    def api(method, path, body=None, id="last"):
        path = path if path[0] == "/" else f"/api/v1/{path}"
        reply = json.loads(fetch(method, path.format(id=id), body))
        assert "error" not in reply, (path, reply)
        found.extend(_keys(reply, f"json {method} {path} "))
        return reply

    def command(name, *arguments):
        line = [*name.split(), *arguments, "--json", "--config", str(folder / "relayd.toml")]
        done = CliRunner().invoke(cli.relayd, line)
        assert done.stdout, (name, done.stderr, done.exception)
        found.extend(_keys(json.loads(done.stdout), f"json relayd {name} "))

    with site.daemon("--dry-run") as daemon:
        api("POST", "preview", {"text": text})
        command("preview", str(folder / "bulletin.txt"))
        sent = api("POST", "bulletins", {"text": text})["id"]
        command("send", str(folder / "bulletin.txt"), "--dry-run")
        answers = {"text": "country,channel,ts1\nGreece,email,no\n"}
        api("POST", "bulletins/{id}/answers", answers, sent)
        api("POST", "bulletins/{id}/ack", {"who": "Greece"}, sent)
        command("ack", sent, "Greece", "--dry-run")
        command("event", sent, "--dry-run")
        api("POST", "bulletins/{id}/draft", {"action": "retract"}, sent)
        api("POST", "reload")
        for path in ("", "/progress", "/report", "/event"):
            api("GET", "bulletins/{id}" + path, id=sent)
        table = fetch("GET", f"/api/v1/bulletins/{sent}/report?format=csv").lstrip("\ufeff")
        found += (f"csv report {n} {name}" for n, name in enumerate(table.split()[0].split(",")))
        for action in ("retry", "cancel"):
            api("POST", "bulletins/{id}/" + action, id=sent)
            command(action, sent, "--dry-run")

        watched = wait_for(lambda: [each for each in folder.rglob("files") if each.is_dir()])[0]
        for name in "AB":
            (watched / ".new").write_text(f"WEME40 LTAA 01000{ord(name) % 9}\n{text}\n{name}\n")
            (watched / ".new").rename(watched / f"{name}.txt")
        one, other = wait_for(lambda: (held := api("GET", "held")["held"])[1:] and held)
        api("GET", "held/{id}", id=one["id"])
        command("held list", "--dry-run")
        command("held show", one["id"], "--dry-run")
        api("POST", "held/{id}/release", id=one["id"])
        api("POST", "held/{id}/discard", id=other["id"])

        api("POST", "tests/preview")
        api("POST", "tests", {"channels": ["email"]})
        command("test", "--channel", "email", "--dry-run")
        command("roster diff", str(folder / "recipients.csv"))
        exercise = {"toml": (SAMPLES / "exercise.toml").read_text()}
        api("POST", "exercise/preview", exercise)
        for action in ("start", "pause", "resume", "stop"):
            api("POST", f"exercise/{action}", exercise if action == "start" else None)
        command("exercise status", "--dry-run")
        for path in "status bulletins events arrivals tests exercise failing alarms".split():  # noqa: SIM905
            api("GET", path)
        for path in ("drafts", "/healthz", "/readyz"):
            api("GET", path)
        api("POST", "probe")
        command("status", "--dry-run")
        command("status", sent, "--dry-run")
        for line in fetch("GET", "/metrics").splitlines():
            if line.startswith("# TYPE relayd"):
                found.append(f"metric {line.removeprefix('# TYPE ')}")
            elif line.startswith("relayd"):
                labels = re.findall(r'(\w+)="', line)
                found.append(f"metric {re.split('[{ ]', line)[0]} by ({', '.join(labels)})")
        for event in ("started", "accepted", "attempt"):
            found += (f"log {event} .{key}" for line in daemon.log(event) for key in line)
    # Whether these lists have anything in them depends on the machine and on timing.
    return [line for line in found if not re.search(r"alarms\[|events\[\]\.data\.|calls\[", line)]


def surface(folder):
    parts = commands(), config_keys(), routes(), log_events(), channel_interface(), replies(folder)
    return {line for part in parts for line in part}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        earlier = FILE.read_text().splitlines() if FILE.exists() else []
        FILE.write_text("\n".join(sorted(surface(Path(name)).union(earlier))) + "\n")

"""Fills in a Jinja2 template in a sandbox, with limits on its work and on what it produces."""

import traceback
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from jinja2 import (
    FunctionLoader,
    StrictUndefined,
    TemplateNotFound,
    TemplateSyntaxError,
    nodes,
    pass_context,
)
from jinja2.compiler import CodeGenerator, Frame
from jinja2.runtime import Context
from jinja2.sandbox import ImmutableSandboxedEnvironment

from relayd.bulletin.model import MAX_BYTES
from relayd.bulletin.text import wrap
from relayd.bulletin.times import zulu
from relayd.channels.language import zone_name
from relayd.errors import InputError

WIDTH = 69  # the GTS's
SUFFIX = ".j2"
MAX_STEPS = 200_000  # turns of loops, and calls; a message with 3,000 points takes a tenth

# Takes a template's file name, and gives its text and its path, or None.
Source = Callable[[str], tuple[str, str] | None]


class _CountedLoops(CodeGenerator):
    def visit_For(self, node: nodes.For, frame: Frame) -> None:
        node.iter = nodes.Filter(node.iter, "_counted", [], [], None, None, lineno=node.lineno)
        self.pull_dependencies([node])
        super().visit_For(node, frame)


class _Sandbox(ImmutableSandboxedEnvironment):
    """Serves one filling. Loops that write nothing would escape the limit on output."""

    code_generator_class = _CountedLoops
    intercepted_binops = frozenset({"*", "**"})
    _steps = 0

    def _step(self, count: int) -> None:
        self._steps += count
        if self._steps > MAX_STEPS:
            raise OverflowError(f"over {MAX_STEPS:,} turns of loops and calls")

    @pass_context  # so that it is not worked out once, at compile time
    def counted(self, _context: Context, items: Iterable[Any]) -> list[Any]:
        self._step(len(listed := list(items)))
        return listed

    def call(self, context: Context, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        self._step(1)
        return super().call(context, function, *args, **kwargs)

    def call_binop(self, context: Context, operator: str, left: Any, right: Any) -> Any:
        """These two can fill the memory before any output is counted."""
        for repeated, times in ((left, right), (right, left)):
            sized = isinstance(repeated, str | list | tuple) and isinstance(times, int)
            if operator == "**" or (sized and len(repeated) * times > MAX_BYTES):
                raise OverflowError(f"this use of {operator} is not allowed in a template")
        return super().call_binop(context, operator, left, right)


def fill(source: Source, name: str, values: Mapping[str, Any]) -> str:
    paths: set[str] = set()

    def load(file_name: str) -> tuple[str, str, None] | None:
        if (found := source(file_name)) is None:
            return None
        paths.add(found[1])
        return *found, None

    sandbox = _Sandbox(
        loader=FunctionLoader(load), undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    sandbox.globals = {"namespace": sandbox.globals["namespace"]}
    sandbox.filters.update(zulu=zulu, latitude=_latitude, longitude=_longitude, fill=_fill)
    spellings = values.get("spellings", {})
    sandbox.filters.update(local=_local, as_written=lambda name: spellings.get(name, name))
    sandbox.filters["_counted"] = sandbox.counted
    pieces, size = [], 0
    try:
        for piece in sandbox.get_template(name + SUFFIX).generate(values):
            pieces.append(piece)
            if (size := size + len(piece.encode())) > MAX_BYTES:
                raise InputError(f"template {name} gives over {MAX_BYTES // 1024} kB; shorten it")
    except InputError:
        raise
    except TemplateNotFound as error:
        raise InputError(f"there is no template {error.name}; check the name") from None
    except TemplateSyntaxError as error:
        raise InputError(f"{error.filename} line {error.lineno}: {error.message}") from None
    except Exception as error:  # noqa: BLE001  (a template's expressions can raise anything)
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in paths]
        place = f"{frames[-1].filename} line {frames[-1].lineno}" if frames else f"template {name}"
        raise InputError(f"{place}: {error}; correct the template") from None
    if not (text := "".join(pieces).strip("\n").rstrip()):
        raise InputError(f"template {name} gives no text; correct it, or remove it to use ours")
    return text + "\n"


def _local(time: datetime, zone: str, pattern: str | None = None) -> str:
    """By default 2031-03-10 00:54 EET, in figures that any language can read."""
    local = time.astimezone(ZoneInfo(zone))
    if pattern is not None:
        return local.strftime(pattern)
    return f"{local:%Y-%m-%d %H:%M} {zone_name(local)}"


def _latitude(degrees: float, north: str = "N", south: str = "S") -> str:
    return f"{abs(degrees):.2f}{south if degrees < 0 else north}"


def _longitude(degrees: float, east: str = "E", west: str = "W") -> str:
    return _latitude(degrees, east, west)


def _fill(text: str) -> str:
    """One paragraph, wrapped."""
    return "\n".join(wrap(" ".join(text.split()), WIDTH))

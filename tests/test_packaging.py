"""The package is whole outside the checkout, and avoids a known fault of older Pythons."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_a_wheel_holds_every_file_and_runs_on_its_own(tmp_path):
    def run(*arguments, **options):
        done = subprocess.run(
            [sys.executable, *arguments], capture_output=True, text=True, **options
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    run("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path, cwd=ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    run("-m", "zipfile", "--extract", wheel, tmp_path / "site")

    def files(top):
        found = (top / "relayd").rglob("*")
        return {p.relative_to(top) for p in found if p.is_file() and "__pycache__" not in p.parts}

    assert files(tmp_path / "site") == files(ROOT)
    outside = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(tmp_path / "site")}}
    assert str(tmp_path) in run("-c", "import relayd; print(relayd.__file__)", **outside)
    run("-m", "relayd", "init", "centre", **outside)
    assert "passed" in run("-m", "relayd", "check", "--config", "centre/relayd.toml", **outside)


def test_a_group_that_repeats_possessively_is_atomic(capsys):
    # Before Python 3.11.5, `(?:ab?c)*+` keeps what a failed round has read (CPython issue 106052).
    # `(?>ab?c)*+` does not. Debian 12 has 3.11.2.
    repeated = []
    for path in (ROOT / "relayd").rglob("*.py"):
        for text in literals(ast.parse(path.read_text())):
            if re.search(r"\(\?(?s:.*)\)(?:[*+?]|\{[\d,]+\})\+", text):
                re.compile(text, re.DEBUG)  # prints the program, one operation to a line
                inside = re.findall(
                    r"[.:] +POSSESSIVE_REPEAT .*\n *\d+[.:] +(\w+)", capsys.readouterr().out
                )
                repeated += [(path.name, text, operation) for operation in inside]
    assert repeated
    assert [found for found in repeated if found[2] != "ATOMIC_GROUP"] == []


def literals(node):
    """Each text below a node of the syntax tree, with "x" for each field of an f-string."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "x" for part in node.values)
    elif isinstance(node, ast.Constant):
        yield node.value.decode("latin-1") if isinstance(node.value, bytes) else str(node.value)
    else:
        for child in ast.iter_child_nodes(node):
            yield from literals(child)

"""The scripts, in the real shells."""

import os
import subprocess
import sys

import pytest

from tests.lab import needs

BASH = """
eval "$(relayd completion bash)"
COMP_WORDS=(relayd send --dr) COMP_CWORD=2
$(complete -p relayd | awk '{print $(NF-1)}') relayd
echo "${COMPREPLY[@]}"
"""
# _describe works only inside a completion widget, so what is handed to it is printed instead.
ZSH = """
autoload -Uz compinit; compinit -uD
eval "$(relayd completion zsh)"
_describe() { print -l -- ${${(P)@[-2]}%%:*} }
words=(relayd send --dr); CURRENT=3
$_comps[relayd]; true
"""
FISH = "relayd completion fish | source; complete -C 'relayd send --dr'"
SCRIPTS = {"bash": BASH, "zsh": ZSH, "fish": FISH}


@pytest.mark.peer
@pytest.mark.parametrize("shell", SCRIPTS)
def test_an_option_is_completed(tmp_path, shell):
    (tmp_path / "relayd").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m relayd "$@"\n')
    (tmp_path / "relayd").chmod(0o755)
    env = {**os.environ, "HOME": str(tmp_path), "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    command = [needs.program(shell), "-c", SCRIPTS[shell]]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)
    assert done.stdout.split()[:1] == ["--dry-run"], done.stdout + done.stderr

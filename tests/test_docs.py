"""The manual and the examples stay true."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import click
import pytest

from relayd.cli import relayd
from tests import reference
from tests.live import Site

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_config_reference_is_what_the_settings_say():
    assert reference.PAGE.read_text() == reference.page(), "run `python -m tests.reference`"
    assert reference.NO_PURPOSE not in reference.page()


def test_every_link_leads_somewhere_and_the_contents_list_every_page():
    for page in PAGES:
        for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / link if link else page
            assert target.exists(), (page.name, link)
            if anchor:
                titles = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
                anchors = {re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in titles}
                assert anchor in anchors, (page.name, link, anchor)
    contents = (ROOT / "docs/README.md").read_text()
    assert {page.name for page in PAGES if f"({page.name})" not in contents} == {"README.md"}


def test_every_command_and_flag_in_the_manual_exists():
    context, seen = click.Context(relayd), set()
    for page in PAGES:
        for name, rest in re.findall(
            r"(?:^|`|^    |bin/)relayd ([a-z0-9]+)\b([^`\n#|]*)", page.read_text(), re.M
        ):
            if command := relayd.get_command(context, name):
                seen.add(name)
                family = [command, *getattr(command, "commands", {}).values()]
                flags = {flag for each in family for option in each.params for flag in option.opts}
                assert set(re.findall(r"--[a-z0-9-]+", rest)) <= flags | {"--help"}, (
                    page.name,
                    name,
                    rest,
                )
    assert seen >= set(relayd.list_commands(context))


def test_every_test_that_the_promises_name_exists():
    for path, name in re.findall(
        r"`(tests/[\w/.]+)(?:::(\w+))?`", (ROOT / "docs/promises.md").read_text()
    ):
        assert (ROOT / path).exists(), path
        assert not name or f"def {name}(" in (ROOT / path).read_text(), name


@pytest.mark.parametrize("example", ["provider.toml", "national-relay.toml"])
def test_an_example_config_passes_check_and_dry_runs(tmp_path, example):
    site = Site(tmp_path)
    shutil.copytree(ROOT / "config", tmp_path, dirs_exist_ok=True)
    (tmp_path / "credentials").mkdir()
    for name in ("smtp", "imap"):
        site.write(f"credentials/{name}", "hush")
    site.write("relayd.toml", (tmp_path / example).read_text().replace("/var/lib/relayd", "state"))
    site.run("check")
    sent = site.json("send", "bulletin.txt", "--dry-run")
    assert {each["state"] for each in sent["deliveries"]} == {"delivered"}


@pytest.mark.parametrize("centre", ["provider", "national"])
def test_the_first_steps_of_a_first_hour_work_as_they_are_written(tmp_path, centre):
    page = (ROOT / f"docs/first-hour-{centre}.md").read_text()
    blocks = "".join(re.findall(r"```sh\n(.*?)```", page, re.S)[:2]).splitlines()
    script = "\n".join(line for line in blocks if line.startswith("relayd"))
    env = {"PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin", "TMPDIR": str(tmp_path)}
    done = subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=env, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert list(tmp_path.glob("centre/received/email/*.eml"))

"""From `relayd access` to a running console, as an administrator does it."""

import signal
import subprocess
import sys
import tomllib
import urllib.request

import aiohttp
import pytest
from click.testing import CliRunner
from pydantic import ValidationError

from relayd.cli.access import command
from relayd.config.web import WebSettings
from relayd.engine.dry_run import on_loopback
from relayd.errors import InputError
from relayd.web.credentials import is_password
from tests.live import RELAYD, Site, wait_for
from tests.web.centre import CONFIG, OPERATORS, ROSTER, TOKENS, Client


@pytest.mark.parametrize("ending", ["", "\n", "\r\n"])
def test_a_password_is_the_same_however_it_is_typed(ending):
    arguments = ["operator", "Zoë O'Neill", "--role", "sender"]
    done = CliRunner().invoke(command, arguments, input=f"cafe\u0301 au lait{ending}")
    (zoe,) = WebSettings(**tomllib.loads(done.stdout)["web"]).operators
    assert (zoe.name, zoe.role) == ("Zoë O'Neill", "sender")
    assert is_password("café au lait", zoe.password_hash.get_secret_value())


@pytest.mark.parametrize(("name", "password"), [("ana", "short"), ('a"\nb', "long enough, this")])
def test_a_short_password_or_an_odd_name_is_refused(name, password):
    done = CliRunner().invoke(command, ["operator", name, "--role", "viewer"], input=password)
    assert isinstance(done.exception, InputError)
    assert done.stdout == ""


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"operators": []}, "relayd access"),
        ({"host": "0.0.0.0"}, "in clear"),
        ({"cert_file": "absent.pem"}, "readable PEM files"),
        ({"key_file": "absent.pem"}, "without cert_file"),
        ({"names": ["https://relayd.centre.example/"]}, "the name alone"),
        ({"operators": [OPERATORS[0], OPERATORS[1] | {"name": "ANA"}]}, "named twice"),
        ({"operators": OPERATORS[::2], "second_person": True}, "two operators"),
        ({"operators": [OPERATORS[0] | {"password_hash": "hunter22"}]}, "not a hash"),
        ({"tokens": [TOKENS[0] | {"token_hash": "hunter22"}]}, "not a hash"),
    ],
)
def test_an_unsafe_or_useless_section_is_refused(keys, cure):
    with pytest.raises(ValidationError, match=cure) as refusal:
        WebSettings(**{"operators": OPERATORS} | keys)
    assert "hunter22" not in str(refusal.value)


def test_a_dry_run_is_on_loopback_and_on_a_port_of_its_own():
    live = WebSettings(host="192.0.2.1", proxies=["192.0.2.2"], operators=OPERATORS)
    dry = on_loopback(live)
    assert (str(dry.host), dry.proxies, dry.operators) == ("127.0.0.1", (), live.operators)
    assert live.port != dry.port == on_loopback(live).port


def test_a_token_works_until_a_reload_takes_it_away(tmp_path):
    site = Site(tmp_path, CONFIG, ROSTER)
    made = [CliRunner().invoke(command, ["token", name, "--role", "viewer"]) for name in "ab"]
    tokens = [each.stderr.split("\n")[1] for each in made]
    site.write("relayd.toml", CONFIG + made[0].stdout + made[1].stdout)

    def statuses(starts):
        url = wait_for(lambda: daemon.log("web_listening")[starts - 1 :])[0]["url"]
        found = []
        for token in tokens:
            asking = urllib.request.Request(
                f"{url}metrics", None, {"Authorization": f"Bearer {token}"}
            )
            try:
                with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(asking):
                    found.append(200)
            except urllib.error.HTTPError as error:
                found.append(error.code)
        return found

    with site.daemon("--dry-run") as daemon:
        assert statuses(1) == [200, 200]
        site.write("relayd.toml", CONFIG + made[1].stdout)
        daemon.process.send_signal(signal.SIGHUP)
        assert statuses(2) == [401, 200]
        assert tokens[0] not in str(daemon.log())


async def test_the_demo_prints_a_login_that_works_and_ends_cleanly(tmp_path):
    arguments = [*RELAYD, "demo", "--web", "--out", str(tmp_path)]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as demo:
        try:
            url, name, password = (demo.stdout.readline().split()[1] for _ in range(3))
            async with aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True)) as session:
                browser = Client(session, url, {})
                assert (await browser.log_in(name, password)).ok
                assert "Sample watch" in (await browser.get("/send")).said
        finally:
            demo.terminate()
    assert demo.returncode == 0


def test_a_daemon_without_the_section_loads_no_console():
    script = (
        "import sys, relayd.daemon.daemon; from relayd.config.settings import Config;"
        "from types import SimpleNamespace as Health;"
        "relayd.daemon.supervisor.wanted(Config(), None, Health(reported=None));"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "relayd.web.api" in loaded
    assert not {"jinja2", "relayd.web.console", "relayd.web.access"} & set(loaded)

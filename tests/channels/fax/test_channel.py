"""Settings, dialling, and the channel as the dispatcher and a dry run see it."""

import asyncio
from contextlib import AsyncExitStack
from pathlib import Path

import pytest
from pydantic import ValidationError

from relayd.bulletin.parse import parse
from relayd.channels.base import Message, Verdict
from relayd.channels.fax import SPEC
from relayd.channels.fax.channel import FaxChannel
from relayd.channels.fax.numbers import DialPlan
from relayd.channels.fax.settings import FaxSettings
from relayd.channels.spec import DryRun
from relayd.stubs.phones import Phones
from tests.channels.fax.samples import CENTRE, NOW, ROW, job, pixels

SERVER = {"host": "fax.centre.example"}


def settings(**keys):
    return FaxSettings.model_validate({"servers": [SERVER], **keys})


def message(text):
    return Message("b1", parse(text.encode(), NOW), None, NOW)


@pytest.mark.parametrize(
    ("plan", "number", "dialled"),
    [
        (DialPlan("", "00", None), "+12025550111", "0012025550111"),
        (DialPlan("9,", "011", 1), "+441632960111", "9,011441632960111"),
        (DialPlan("9,", "011", 1), "+12025550111", "9,12025550111"),
        (DialPlan("0", "00", 33), "+33199001234", "00199001234"),
        (DialPlan("", "00", 30), "+302100000000", "2100000000"),
        (DialPlan("", "00", 39), "+390600000000", "0600000000"),
        (DialPlan("", "+", None), "+12025550111", "+12025550111"),
        (DialPlan("", "00", None), "+1202;H\r5550111", "0012025550111"),
    ],
)
def test_numbers_are_dialled_as_the_line_needs(plan, number, dialled):
    assert plan.dial(number) == dialled


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"servers": []}, "add .+fax.modems"),
        ({"servers": [SERVER, SERVER]}, 'called "fax.centre.example:4559"'),
        ({"modems": [{"device": "/dev/x", "name": n} for n in "ab"]}, "listed 2 times"),
        ({"station_id": "+" + "1" * 20}, "at most 20"),
        ({"dial_prefix": "9;H"}, "digits"),
        ({"country_code": 999}, "calling code"),
        ({"servers": [SERVER | {"password": "a\r\nb"}]}, "password alone"),
    ],
)
def test_bad_settings_name_the_cure(keys, cure):
    with pytest.raises(ValidationError, match=cure):
        settings(**keys)


def test_greek_is_kept_only_where_ascii_is_off():
    greek = message("ΣΕΙΣΜΟΣ 津\n")
    plain, national = (FaxChannel(settings(ascii=on), CENTRE) for on in (True, False))
    assert (plain.preview(greek), plain.warnings(greek)) == ("SEISMOS Jin\n", [])
    assert national.preview(greek) == "ΣΕΙΣΜΟΣ Jin\n"
    assert "lacks 津" in national.warnings(greek)[0]
    assert pixels(plain.render(greek).pages(None)) != pixels(national.render(greek).pages(None))


def test_a_very_long_fax_is_warned_of():
    assert "500 lines" in FaxChannel(settings(), CENTRE).warnings(message(ROW * 500))[0]


def test_a_reload_keeps_a_route_unless_something_it_uses_changed():
    def routes(**keys):
        channel = FaxChannel(settings(modems=[{"device": "/dev/x"}], **keys), CENTRE)
        return [route.settings for route in channel.routes]

    assert routes() == routes(attempts=5, text_size="large")
    for change in {"dial_prefix": "0"}, {"station_id": "1"}, {"country_code": 30}:
        assert all(old != new for old, new in zip(routes(), routes(**change), strict=True))


async def test_a_dry_run_keeps_the_names_and_reaches_only_stubs(tmp_path):
    real = settings(
        servers=[SERVER | {"password": "real secret", "lines": 3}],
        modems=[{"device": "rfc2217://lines.centre.example:2001", "dial_prefix": "9,"}],
    )
    async with AsyncExitStack() as stack:
        dry = await SPEC.stand_in(real, DryRun(stack, tmp_path, Phones(call_seconds=0.047)))
        (server,), (modem,) = dry.servers, dry.modems
        assert (server.host, server.password, server.lines) == ("127.0.0.1", None, 3)
        assert not modem.remote and modem.lock_dir != Path("/var/lock")
        assert dry.retry_delay == pytest.approx(0.02)

        channel = FaxChannel(dry, CENTRE)
        assert [route.name for route in channel.routes] == [
            real.modems[0].name,
            real.servers[0].name,
        ]
        fax = channel.render(message(ROW))
        outcomes = await asyncio.gather(
            *(r.send(fax, job(n)) for n, r in enumerate(channel.routes))
        )
        for route in channel.routes:
            await route.close()
    assert [outcome.verdict for outcome in outcomes] == [Verdict.ACCEPTED] * 2
    names = sorted(path.name for path in (tmp_path / "fax").iterdir())
    assert "0012025550101" in names[0] and "90012025550100" in names[1]

"""The `[email]` section has sound defaults, and its errors name the cure."""

import pytest
from pydantic import ValidationError

from relayd.channels.email.channel import EmailChannel
from tests.channels.email.support import settings

HOST = {"host": "mail.centre.example"}


@pytest.mark.parametrize(
    ("keys", "security", "port"),
    [
        ({}, "starttls", 587),
        ({"port": 465}, "tls", 465),
        ({"security": "TLS"}, "tls", 465),
        ({"security": "none"}, "none", 25),
        ({"port": 25}, "starttls", 25),
    ],
)
def test_port_and_security_imply_each_other_but_never_no_tls(keys, security, port):
    [server] = settings(HOST | keys).servers
    assert (server.security, server.port) == (security, port)
    assert server.name == f"smtp://mail.centre.example:{port}"


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"security": "none", "username": "u", "password": "sesame"}, "in clear"),
        ({"username": "u"}, "set password_file"),
        ({"password": "sesame"}, "set username"),
        ({"host": "mail.centre.example:587"}, "port is a separate key"),
        ({"ca_file": "absent.pem"}, "check the path"),
        ({"ca_file": __file__}, "PEM format"),
        ({"timeout": 0}, "greater than 0"),
    ],
)
def test_a_bad_server(keys, cure):
    with pytest.raises(ValidationError, match=cure) as error:
        settings(HOST | keys)
    assert "sesame" not in str(error.value)


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"from": "tsunami"}, "name@centre.example"),
        ({"reply_to": "a@centre.example, b@centre.example"}, "not one email address"),
        ({"servers": []}, "add an"),
        ({"servers": [HOST, HOST]}, "listed twice"),
    ],
)
def test_a_bad_section(keys, cure):
    with pytest.raises(ValidationError, match=cure):
        settings(**keys)


def test_the_sender_may_have_a_display_name():
    assert settings(**{"from": '"Centre, NEAM" <a@centre.example>'}).address == "a@centre.example"


def test_retries_start_within_seconds_and_outlast_a_quarter_hour_of_greylisting():
    retry = EmailChannel(settings(), "Centre").retry
    delays = [min(retry.delay * 2**n, retry.max_delay) for n in range(retry.attempts - 1)]
    assert delays[0] <= 5
    assert sum(delays) > 15 * 60

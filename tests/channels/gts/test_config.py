import pytest
from pydantic import ValidationError

from relayd.channels.gts.settings import Gateway, GtsSettings
from relayd.errors import InputError
from tests.channels.gts.rig import Rig, settings

SFTP = {"url": "sftp://gts.example/in", "username": "u", "password": "hush"}


@pytest.mark.parametrize("url", ["file:out", "file://out", "file://./out", "FILE:o%75t"])
def test_a_relative_folder_starts_at_the_config(url, tmp_path):
    gateway = Gateway.model_validate({"url": url}, context={"folder": tmp_path / "a b%20#"})
    assert gateway.endpoints[0].path == f"{tmp_path}/a b%20#/out"
    assert gateway.name == url


def test_credentials_stay_out_of_the_name():
    gateway = Gateway(url="ftp://me:hu%2Fsh@gts.example/in", backup="ftp://b.example", username="u")
    assert gateway.name == "ftp://gts.example/in"
    assert [gateway.login(each) for each in gateway.endpoints] == [("me", "hu/sh"), ("u", "")]
    assert "hu" not in repr(gateway) + repr(gateway.endpoints)


def test_headings_are_tidied():
    gts = GtsSettings(alert_heading=" weme40  ltaa", gateways=[{"url": "file:out"}])
    assert (gts.alert_heading, gts.information_heading) == ("WEME40 LTAA", None)


@pytest.mark.parametrize(
    ("table", "cure"),
    [
        ({"url": "gts.example:10040"}, "start the URL with tcp://"),
        ({"url": "tcp://gts.example"}, "tcp://HOST:PORT"),
        ({"url": "tcp://gts.example:70000"}, "tcp://HOST:PORT"),
        ({"url": "tcp://gts..example:1"}, "tcp://HOST:PORT"),
        ({"url": "ftp://me:hush/x@gts.example"}, "ftp://HOST"),
        ({"url": "ftp://gts.example/in%0d%0aDELE"}, "control character"),
        ({"url": "ftp://gts.example", "password": "hush\nDELE"}, "one line"),
        ({"url": "ftp://gts.example", "ca_file": __file__}, "only for ftps"),
        ({"url": "mailto:a@gts.example,b@gts.example"}, "one address"),
        ({"url": "file://"}, "names no folder"),
        ({"url": "file:out", "sequence_digits": 4}, "3 or 5"),
        (SFTP, "host_key or known_hosts"),
        ({**SFTP, "host_key": "SHA256:abc"}, "as ssh-keyscan prints it"),
        ({"url": "sftp://gts.example", "known_hosts": __file__}, "needs a login"),
        ({**SFTP, "known_hosts": "absent"}, "check the path"),
    ],
)
def test_a_mistake_is_named_with_its_cure(table, cure):
    with pytest.raises(ValidationError, match=cure) as raised:
        Gateway.model_validate(table)
    assert "hush" not in str(raised.value)


def test_gateways_are_needed_and_named_once():
    with pytest.raises(ValidationError, match="no gateway"):
        settings()
    with pytest.raises(ValidationError, match="two gateways"):
        settings({"url": "file:a"}, {"url": "file:a"})


def test_mailto_needs_the_email_section():
    with pytest.raises(InputError, match=r"\[email\]"):
        Rig(settings({"url": "mailto:gts@hub.example"}))


def test_a_gateway_is_served_by_its_primary_then_its_backup():
    gts = settings(
        {"name": "hub", "url": "tcp://a.example:1", "backup": "file:b"}, {"url": "file:c"}
    )
    routes = Rig(gts).channel.routes
    assert [route.name for route in routes if route.serves("hub")] == ["hub", "hub (backup)"]
    assert [route.name for route in routes if route.serves("file:c")] == ["file:c"]

import pytest

from relayd.config.load import load
from relayd.config.monitoring import AlarmSettings, MonitoringSettings
from relayd.engine.dry_run import without_heartbeat


@pytest.mark.parametrize(
    "saved",
    [
        b"json://a.example\njson://b.example",
        b"\xef\xbb\xbf# duty\r\n json://a.example \r\n\r\njson://b.example\r\njson://a.example\r\n",
    ],
)
def test_urls_are_read_from_a_file_and_stay_secret(tmp_path, saved):
    (tmp_path / "urls").write_bytes(saved)
    settings = AlarmSettings(urls_file=str(tmp_path / "urls"))
    urls = [url.get_secret_value() for url in settings.urls]
    assert urls == ["json://a.example", "json://b.example"]
    assert "example" not in repr(settings)


@pytest.mark.parametrize(
    ("section", "table", "cure"),
    [
        (AlarmSettings, {"urls": ["json://a.example", "s3cret"]}, "write URL 2 as"),
        (AlarmSettings, {"urls": "\n"}, "it is empty"),
        (AlarmSettings, {"emails": ["duty officer"]}, "name@centre.example"),
        (AlarmSettings, {"unreached_after": 86400}, "less than or equal to 21600"),
        (AlarmSettings, {"voice": ["0202 555 0100"]}, "with . and its country code"),
        (AlarmSettings, {"voice": ["+12025550100&Local/1"]}, "write one number"),
        (AlarmSettings, {"voice": ["+1202"]}, "too few or too many digits"),
        (AlarmSettings, {"escalation": [{"name": "Bob"}]}, "give emails, urls or voice"),
        (AlarmSettings, {"escalation": [{"urls": ["s3cret"]}]}, "write URL 1 as"),
        (AlarmSettings, {"escalation": [{"urls": "a://b"}], "repeat_after": 0}, "is ever told"),
        (AlarmSettings, {"repeat_after": 0.01}, "at least 1 second"),
        (MonitoringSettings, {"heartbeat_url": "ftp://a.example/s3cret"}, "https://"),
        (MonitoringSettings, {"heartbeat_url": "https://a.example:s3cret"}, "https://"),
        (MonitoringSettings, {"probe_interval": 0.01}, "at least 1 second"),
        (MonitoringSettings, {"heartbeat_interval": 0}, "greater than or equal to 1"),
    ],
)
def test_a_bad_value_names_the_cure_and_no_secret(section, table, cure):
    with pytest.raises(ValueError, match=cure) as error:
        section(**table)
    assert "s3cret" not in str(error.value)


def test_a_dry_run_has_no_heartbeat():
    live = MonitoringSettings(heartbeat_url="https://watcher.example/s3cret", probe_interval=7)
    assert without_heartbeat(live) == MonitoringSettings(probe_interval=7)


def test_numbers_without_an_exchange_are_a_fault_that_leaves_the_other_addresses(tmp_path):
    (path := tmp_path / "relayd.toml").write_text("""
        [email]
        from = "tsunami@centre.example"
        servers = [{host = "mail.example"}]
        [alarms]
        emails = ["duty@centre.example"]
        voice = ["+1 202 555 0190"]
        [[alarms.escalation]]
        emails = ["bob@centre.example"]
        voice = ["+12025550191"]
        [[alarms.escalation]]
        emails = ["chief@centre.example"]
    """)
    loaded = load(path)
    assert [each.cause for each in loaded.faults.values()] == [
        f"{key}: ringing them takes a [voice] section; add or mend it"
        for key in ("alarms.voice", "alarms.escalation[1].voice")
    ]
    left = {address for each in loaded.config.alarms.people for address in each.emails}
    assert left == {"duty@centre.example", "bob@centre.example", "chief@centre.example"}

import pytest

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

"""Nothing that has been released is dropped or changed. New things may be added."""

from tests import released


def test_every_released_command_key_route_log_event_metric_and_name_is_still_there(tmp_path):
    promised = set(released.FILE.read_text().splitlines())
    assert {line.split()[0] for line in promised} == {
        *("base", "command", "config", "csv", "json", "log", "metric", "route")
    }
    lost = sorted(promised - released.surface(tmp_path))
    assert not lost, "released, and now gone or changed:\n" + "\n".join(lost)

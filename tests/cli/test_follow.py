"""A command that waits for its deliveries, while another officer acts on them."""

import json
from types import SimpleNamespace

from relayd.cli.views import follow


def test_it_waits_for_a_delivery_that_was_queued_again_at_the_last_moment(capsys):
    states = iter(["queued", "delivered"])

    def get(*path):
        if path[-1] == "progress":
            return {"done": True, "blocked": False, "obstacles": [], "counts": {}}
        return {"deliveries": [{"state": next(states)}]}

    assert follow(SimpleNamespace(get=get), "last", as_json=True) == 0
    assert json.loads(capsys.readouterr().out) == {"deliveries": [{"state": "delivered"}]}

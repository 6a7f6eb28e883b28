import pytest

from relayd.channels.registry import SPECS
from tests.channels import intercom, siren


@pytest.fixture
def installed(monkeypatch):
    """The two test channels, for as long as the test runs."""
    for spec in (intercom.SPEC, siren.SPEC):
        monkeypatch.setitem(SPECS, spec.name, spec)

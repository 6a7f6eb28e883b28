"""The real command line with the two test channels: `python -m tests.channels.command`."""

from relayd.channels.registry import register
from relayd.cli import main
from tests.channels import intercom, siren

register(intercom.SPEC)
register(siren.SPEC)
main()

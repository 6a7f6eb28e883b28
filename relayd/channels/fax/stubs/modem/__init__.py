"""A fax modem on a pty, with a fax machine at the far end of every call."""

from relayd.channels.fax.stubs.modem.behaviour import Behaviour, Fault, Step
from relayd.channels.fax.stubs.modem.device import modem_stub

__all__ = ["Behaviour", "Fault", "Step", "modem_stub"]

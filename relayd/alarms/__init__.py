"""Alarms: what needs a person, and the service that raises and clears them."""

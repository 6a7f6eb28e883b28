"""Loopback GTS gateways for dry runs and tests."""

"""Loopback fax servers and modems for dry runs and tests."""

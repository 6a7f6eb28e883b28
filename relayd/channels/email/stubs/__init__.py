"""Loopback mail servers for dry runs and tests."""

"""A loopback SMS provider for dry runs and tests."""

"""Sending: what goes next, the attempts, and the health of the routes."""

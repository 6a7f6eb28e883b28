"""Loopback peers that misbehave on request, and keep in memory what they received."""

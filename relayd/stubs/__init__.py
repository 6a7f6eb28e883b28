"""Loopback peers that belong to no single channel. They speak the real protocols."""

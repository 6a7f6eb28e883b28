"""How things stand now: recipients, the engine's health, JSON views and metrics."""

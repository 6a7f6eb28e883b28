"""The relay's policy: whom to trust, who gets what, and what waits for a person."""

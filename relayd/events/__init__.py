"""The event model: which event a message belongs to, and what is in effect where. Pure."""

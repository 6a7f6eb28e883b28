"""The CAP channel."""

"""Stand-ins for the far end of the webhook channel."""

"""Stand-ins for the far end of the WIS2 channel."""

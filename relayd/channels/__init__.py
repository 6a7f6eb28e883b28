"""The channels, one folder each. A channel renders a message, and makes single attempts."""

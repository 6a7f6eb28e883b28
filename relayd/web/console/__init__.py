"""The duty officer's console. Its pages only read; all that it does, it does through the API."""

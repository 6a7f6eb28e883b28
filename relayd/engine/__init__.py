"""The engine: its setup, each operation on it, the checks and the dry run."""

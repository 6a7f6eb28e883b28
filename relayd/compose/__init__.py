"""Drafting of new messages from a decision matrix and templates. Nothing here sends."""

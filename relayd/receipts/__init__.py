"""Receipts: bounces, delivery reports, replies and acknowledgements."""

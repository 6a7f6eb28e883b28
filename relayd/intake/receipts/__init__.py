"""Receipts: bounces, delivery reports and replies, read from the centre's mailboxes."""

from relayd.intake.receipts.service import run

__all__ = ["run"]

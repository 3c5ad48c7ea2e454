"""Scans that users send, and the quotas on what they send and keep."""

"""Telling control software that a job has ended, at the hosts that the operator allows."""

"""Boundaries that a user's functions locate, and their true extent."""

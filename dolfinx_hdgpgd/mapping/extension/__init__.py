"""Extending the motion of the boundaries to the whole mesh."""

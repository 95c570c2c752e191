"""Whether a model belongs to a problem, also if an earlier release made it."""

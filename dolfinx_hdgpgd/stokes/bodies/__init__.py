"""Free bodies, and how their balance combines the flows."""

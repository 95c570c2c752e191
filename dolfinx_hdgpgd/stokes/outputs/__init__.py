"""The outputs that users ask for."""

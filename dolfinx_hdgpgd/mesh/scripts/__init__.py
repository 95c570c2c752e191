"""Checked copies of .geo scripts, in which the constants can be set."""

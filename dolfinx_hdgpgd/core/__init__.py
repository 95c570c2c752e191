"""Errors, ranks, files and the check of the installation."""

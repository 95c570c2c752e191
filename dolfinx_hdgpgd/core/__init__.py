"""Errors, ranks, files, dense linear algebra and the check of the installation."""

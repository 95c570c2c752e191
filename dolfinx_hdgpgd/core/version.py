"""The package's version, apart from `__init__` so that no module needs to import that."""

__version__ = "0.1.0"

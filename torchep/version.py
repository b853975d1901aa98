"""The version, apart from the package's `__init__`, which lies above every layer."""

__version__ = "0.1.0"

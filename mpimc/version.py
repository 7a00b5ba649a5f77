"""The release. It is apart from the package's root, which imports everything."""

__version__ = "0.1.0"

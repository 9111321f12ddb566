"""The one source of the version. It rises with each release: see CONTRIBUTING.md."""

__version__ = "1.0.0"

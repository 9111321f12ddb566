"""The search for the models that the data support."""

from marstab.inference.selection.results import SelectionBootstrap

__all__ = ["SelectionBootstrap"]

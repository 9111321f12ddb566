"""Keeps the module paths under which a release documented some classes."""

import importlib
import sys
from types import ModuleType

from marstab.inference import diagnostics
from marstab.inference.diagnostics.results import Diagnostics

# Each released path, and the module that now has its classes.
_MOVED = {
    "marstab.front.prediction": "marstab.inference.prediction.forecasts",
    "marstab.front.news": "marstab.inference.prediction.news",
    "marstab.inference.profile": "marstab.inference.hypothesis.profile",
    "marstab.inference.reactivity": "marstab.inference.hypothesis.reactivity",
}

front = sys.modules["marstab.front"] = ModuleType("marstab.front")
for _released, _current in _MOVED.items():
    _package, _, _name = _released.rpartition(".")
    sys.modules[_released] = importlib.import_module(_current)
    setattr(sys.modules[_package], _name, sys.modules[_released])
vars(diagnostics)["Diagnostics"] = Diagnostics

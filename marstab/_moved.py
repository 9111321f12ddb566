"""Keeps the module paths under which a release documented some classes."""

import sys
from types import ModuleType

from marstab.inference.prediction import forecasts, news

front = sys.modules["marstab.front"] = ModuleType("marstab.front")
for _name, _module in {"prediction": forecasts, "news": news}.items():
    sys.modules[f"marstab.front.{_name}"] = _module
    setattr(front, _name, _module)

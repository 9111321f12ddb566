"""Sphinx settings. Add `-D nb_execution_mode=off` to build without running the notebooks."""

import os
from pathlib import Path

import marstab

project, release = "marstab", marstab.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "numpydoc"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
nb_execution_mode = "force"
_FILES = {"portal-rodents.md": "portal_rodents_long.csv", "aphid-cages.md": "barbour_aphids.csv"}
_FOLDER = Path(os.environ.get("MARSTAB_DATA", "."))
nb_execution_excludepatterns = [
    page for page, name in _FILES.items() if not (_FOLDER / name).exists()
]
nb_execution_timeout = 900
numpydoc_show_class_members = False
autodoc_typehints = "none"
default_role = "literal"
html_theme = "furo"
html_show_copyright = False
exclude_patterns = ["_build", "jupyter_execute"]

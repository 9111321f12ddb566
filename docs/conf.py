"""Sphinx settings. Add `-D nb_execution_mode=off` to build without running the notebooks."""

import marstab

project, release = "marstab", marstab.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "numpydoc"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
nb_execution_mode = "force"
nb_execution_timeout = 900
numpydoc_show_class_members = False
autodoc_typehints = "none"
default_role = "literal"
html_theme = "furo"
html_show_copyright = False
exclude_patterns = ["_build", "jupyter_execute"]

"""Sphinx's settings. `sphinx-build -W docs site` builds the manual, and needs no network."""

import ramcp_gym

project = "ramcp-gym"
author = "The ramcp-gym maintainers"
copyright = "the ramcp-gym maintainers"
release = ramcp_gym.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "ramcp-gym"
html_static_path = ["_static"]
html_css_files = ["site.css"]

# Links to headings then work as they do in the repository.
myst_heading_anchors = 3

# Docstrings put code between single backticks, as Markdown does.
default_role = "literal"
napoleon_use_ivar = True
napoleon_attr_annotations = False
autodoc_typehints = "none"  # The docstrings say in words what each argument may be.
autodoc_member_order = "bysource"

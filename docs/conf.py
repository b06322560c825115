"""The manual's site: sphinx-build -W docs build/site."""

import cgpu

project, author, version = "cgpu", "The cgpu developers", cgpu.__version__
copyright = author
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.viewcode"]
html_theme, html_title, default_role = "furo", "cgpu", "literal"
myst_heading_anchors = 3

autodoc_mock_imports = ["torch"]
autodoc_typehints = "none"  # the docstrings give them in words
numpydoc_show_class_members = False
# Every check but those that ask for an extended summary, a See Also, examples, or one style of first line.
numpydoc_validation_checks = {"all", "ES01", "SA01", "EX01", "GL01", "SS02", "SS05", "SS06"}

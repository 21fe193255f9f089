import lifehistory_ts

project = "lifehistory_ts"
author = "The lifehistory_ts developers"
copyright = "2026, the lifehistory_ts developers"
release = lifehistory_ts.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "literal"
napoleon_use_rtype = False
html_theme = "pydata_sphinx_theme"
html_title = f"lifehistory_ts {release}"
html_show_sourcelink = False

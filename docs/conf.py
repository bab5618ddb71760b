"""The documentation site. CONTRIBUTING.md says how to build it."""

import os
import shutil
from importlib.metadata import version as installed
from pathlib import Path

project, release, copyright = "pymarked", installed("pymarked"), "The pymarked developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"pymarked {release}"
html_show_sourcelink = html_copy_source = False
html_css_files, html_static_path = ["site.css"], ["static"]
exclude_patterns = ["conf.py"]
myst_heading_anchors = 3

default_role = "literal"
add_module_names = napoleon_use_rtype = False
napoleon_use_ivar = True
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"

# The tutorials are the vignettes. Sphinx reads only its own folder, so they are copied into it.
_HERE = Path(__file__).parent
shutil.copytree(_HERE.parent / "vignettes", _HERE / "tutorials", dirs_exist_ok=True)
# Any other backend would keep the figures out of the pages.
os.environ.pop("MPLBACKEND", None)
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "cache", 1800, True
nb_output_stderr, nb_merge_streams = "remove", True

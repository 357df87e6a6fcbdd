"""Sphinx configuration. Build with ``sphinx-build -W docs docs/_build``."""

import re

import skspline

project = "skspline"
release = skspline.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "py:obj"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "none"  # the docstrings give the types, with their shapes
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "ignore_pattern": r"(^|[\\/])(?!plot_)[^\\/]*$",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
}

html_show_copyright = False
html_theme_options = {
    "description": "Smooth surfaces through scattered points",
    "page_width": "1100px",
    "fixed_sidebar": True,
}


def escape_shapes(app, what, name, obj, options, lines):
    """Shapes such as (n, *value_shape) and (n_features_in_,) would be read as markup."""
    lines[:] = [re.sub(r"(?<=[ (])(?=\*value_shape)|(?<=_in)(?=_,\))", r"\\", s) for s in lines]


# What the package's own modules ask of splines. It may change.
INTERNAL = {"state", "from_state", "restrict", "holder_of", "of_hierarchy", "of_store", "layout"}


def skip_internal(app, what, name, obj, skip, options):
    return skip or name in INTERNAL


def setup(app):
    app.connect("autodoc-skip-member", skip_internal)
    app.connect("autodoc-process-docstring", escape_shapes)

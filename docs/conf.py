"""Sphinx's settings for the manual. `make docs` builds it."""

import os
import sys
from pathlib import Path

import fusedprox

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "fusedprox"
release = fusedprox.__version__
copyright = "The fusedprox developers"

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    # The site carries its own MathJax, so it can be built and read with no network.
    "sphinx-mathjax-offline",
    "myst_parser",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
    "fusedprox_site",
]
exclude_patterns = ["_site"]
templates_path = ["_site/templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

# Docstrings quote the values of options, which must stay as they would be typed.
smartquotes = False
default_role = "py:obj"
# A docstring's literal blocks are formulas, and are not to be coloured as Python.
highlight_language = "none"
autodoc_typehints = "none"
# The docstrings of the PyTorch and JAX functions are read without those frameworks.
autodoc_mock_imports = ["jax", "torch"]
autodoc_mock_imports += [f"fusedprox._autodiff._{name}" for name in ("jax", "torch")]
# Some file systems would not tell this page from that of clusterpath.
autosummary_filename_map = {"fusedprox.ClusterPath": "fusedprox.ClusterPath-class"}
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
toc_object_entries_show_parents = "hide"

# The gallery runs the examples whose names match. The others show their stored picture.
# The simulation studies and the training of a network take minutes, and are never run.
STUDIES = "area_simulation|choosing_edges|edge_recovery|joint_networks|learned_weights"
QUICK = "change_points|county_rates|nile|solution_paths|sorted_l1|weighted_clustering"
EXAMPLES_TO_RUN = {"full": rf"(?!{STUDIES})\w+", "quick": QUICK, "none": ""}
examples_to_run = EXAMPLES_TO_RUN[os.environ.get("GALLERY", "full")]

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": rf"[\\/]({examples_to_run})\.py$",
    "reset_argv": "fusedprox_site.example_arguments",
    "within_subsection_order": "fusedprox_site.place_in_guide",
    "thumbnail_size": (500, 240),
    "remove_config_comments": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
}

html_theme = "pydata_sphinx_theme"
html_title = f"fusedprox {release}"
html_static_path = ["_site/static"]
html_css_files = ["site.css"]
html_show_sourcelink = False
html_sidebars = {"index": [], "benchmarks": []}
html_theme_options = {
    "navbar_align": "left",
    "secondary_sidebar_items": {"**": ["page-toc"], "index": []},
}

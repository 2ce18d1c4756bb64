"""The Sphinx hooks that let plain Markdown and plain scripts serve as the site."""

import os
import re
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import fusedprox.estimators
import fusedprox.plot

DOCS = Path(__file__).parents[1]
EXAMPLES = DOCS.parent / "examples"


def place_in_guide(script: str) -> int:
    """Order the gallery as the guide first mentions the examples."""
    pages = re.findall(r"^   ([\w-]+)$", (DOCS / "guide.rst").read_text("utf-8"), re.M)
    text = "".join((DOCS / f"{page}.md").read_text("utf-8") for page in pages)
    return len(text.partition(f"examples/{script}")[0])


def example_arguments(gallery_conf: dict, script_vars: dict) -> list[str]:
    """Tell an example to save its picture in the gallery, and not beside its source."""
    picture = Path(script_vars["target_file"]).with_suffix(".png")
    return [os.path.relpath(picture, EXAMPLES)]


def link_examples_to_gallery(app: Sphinx, page: str, source: list[str]) -> None:
    """Turn a page's links to the scripts in examples/ into links to their pages."""
    source[0] = re.sub(
        r"\]\(\.\./examples/(\w+)\.py\)", r"](gallery/\1.rst)", source[0]
    )


def show_stored_picture(app: Sphinx, page: str, source: list[str]) -> None:
    """Give an example that was not run the picture that it names as its thumbnail."""
    script = EXAMPLES / f"{page.removeprefix('gallery/')}.py"
    if not page.startswith("gallery/") or not script.exists():
        return
    picture = re.search(r'thumbnail_path = "(.*)"', script.read_text("utf-8"))
    if picture and ".. image-sg::" not in source[0]:
        code = ".. code-block:: Python"
        source[0] = source[0].replace(code, f".. image:: /{picture[1]}\n\n{code}", 1)


def link_public_names(app: Sphinx, doctree: nodes.document) -> None:
    """Link each public name that is set as code to its page of the reference."""
    targets = {f"plot.{name}": "fusedprox" for name in fusedprox.plot.__all__}
    for module in (fusedprox, fusedprox.estimators):
        targets |= dict.fromkeys(module.__all__, module.__name__)

    for literal in list(doctree.findall(nodes.literal)):
        name, parent = literal.astext(), literal.parent
        module = targets.get(re.sub(r"^([A-Z]\w+)\.\w+$", r"\1", name))
        if module is None or isinstance(parent, nodes.reference | nodes.title):
            continue
        if not isinstance(parent, pending_xref):
            link = pending_xref(refdomain="py", reftype="obj", refdoc=app.env.docname)
            parent.replace(literal, link)
            link += literal
            link["reftarget"] = f"{module}.{name}"
        elif parent["reftarget"] == name:
            parent["reftarget"] = f"{module}.{name}"


def skip_foreign_member(
    app: Sphinx, what: str, name: str, member: Any, skip: bool, options: Any
) -> bool:
    """Leave out the methods that scikit-learn gives to every estimator."""
    function = member.fget if isinstance(member, property) else member
    return skip or not str(getattr(function, "__module__", "")).startswith("fusedprox")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", link_examples_to_gallery)
    app.connect("source-read", show_stored_picture)
    app.connect("doctree-read", link_public_names)
    app.connect("autodoc-skip-member", skip_foreign_member)
    return {"parallel_read_safe": True, "parallel_write_safe": True}

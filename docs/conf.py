"""Sphinx's settings for `make docs`. Neither the build nor the site needs a network."""

import importlib
import re

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

project = html_title = "jaxchol"
copyright = "The jaxchol developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"  # a name in backticks links to its entry, if it has one
autodoc_default_options = {
    "members": True,
    "member-order": "bysource",
    "exclude-members": "set_predict_request, set_score_request",  # scikit-learn adds them
}
autodoc_inherit_docstrings = False
autodoc_typehints = "none"  # the docstrings give shapes, which say more
napoleon_attr_annotations = False  # the same for fields
napoleon_use_ivar = True
rst_prolog = ".. |colon| unicode:: U+003A\n   :ltrim:"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["jaxchol.css"]
html_copy_source = False
copybutton_exclude = ".gp, .go"  # prompts and output


def dollars_as_maths(
    app: Sphinx, what: str, name: str, obj: object, _: object, lines: list
) -> None:
    """Docstrings write maths as the pages do: $inline$, or $$displayed$$ in a paragraph."""
    text = "\n".join(lines)
    text = re.sub(r"\$\$([^$]+)\$\$", lambda m: ".. math:: " + " ".join(m[1].split()), text)
    lines[:] = re.sub(r"\$([^$]+)\$", r":math:`\1`", text).split("\n")


def shield_colon(app: Sphinx, what: str, name: str, obj: object, _: object, lines: list) -> None:
    """Napoleon would take all before a colon in a property's first line for its type."""
    if what == "property" and lines:
        lines[0] = lines[0].replace(": ", " |colon| ")


def hide_private_fields(app: Sphinx, what: str, name: str, obj: object, *rest: object) -> object:
    """A class with private fields is returned by a function, and not built by users."""
    return ("", None) if what == "class" and re.search(r"[( ]_\w", str(rest[1])) else None


def skip_tuple_fields(app: Sphinx, what: str, name: str, obj: object, *rest: object) -> object:
    """The class's docstring describes a named tuple's fields. Their own is only a number."""
    return str(obj.__doc__).startswith("Alias for field number") or None


def prefer_own_members(app: Sphinx, document: nodes.document) -> None:
    """Within `Model`, a bare `predict` is the method, and not the function of that name."""
    for link in document.findall(pending_xref):
        if owner := link.get("py:class"):
            module = importlib.import_module(link["py:module"])
            if hasattr(getattr(module, owner), link["reftarget"]):
                link["reftarget"] = f"{owner}.{link['reftarget']}"


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", shield_colon, priority=400)  # before napoleon
    app.connect("autodoc-process-docstring", dollars_as_maths, priority=600)  # after napoleon
    app.connect("autodoc-process-signature", hide_private_fields)
    app.connect("autodoc-skip-member", skip_tuple_fields)
    app.connect("doctree-read", prefer_own_members)

"""Sphinx's settings: sphinx-build --fail-on-warning docs out/manual"""

import re
from typing import Any

from jaxgibbs import __version__
from jaxgibbs.api.keywords import HEADING

project, release = "jaxgibbs", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
default_role = "code"  # docstrings put code in single backticks
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints, python_maximum_signature_line_length = "signature", 90
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"


def describe_options_once(app: Any, what: str, name: str, *rest: Any) -> None:
    """Other functions name their options, and point to those of `impute`."""
    lines = rest[-1]
    if HEADING in lines and name != "jaxgibbs.impute":
        start = lines.index(HEADING)
        names = re.findall(r"^    (\w+) \(", "\n".join(lines[start:]), re.MULTILINE)
        listed = ", ".join(f"`{option}`" for option in names)
        lines[start:] = [f"It takes these options of :func:`jaxgibbs.impute`: {listed}.", ""]


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", describe_options_once, priority=100)

"""Sphinx's settings. `scripts/docs` builds the site."""

import re
from typing import Any

from lvjax.runtime.results import Result

project = html_title = "lvjax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
myst_enable_extensions = ["colon_fence"]
default_role = "py:obj"  # `name` in a docstring is code, and a link if the name is public
highlight_language = "text"
smartquotes_action = "D"  # dashes only: the quotes in docstrings are those of Python's strings

autodoc_typehints = "none"
napoleon_use_param = False  # keeps arguments that share a description together
napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["site"]
html_css_files = ["style.css"]
html_copy_source = html_show_copyright = False


def _public_signature(
    app: Any, what: str, name: str, thing: Any, options: Any, signature: Any, _: Any
) -> Any:
    """Users do not construct results, nor pass private fields."""
    if what != "class" or not signature:
        return None
    if issubclass(thing, Result) or name.endswith(".LocalFit"):
        return "", None
    return re.sub(r", _\w+=None", "", signature), None


def _is_repeated(app: Any, what: str, name: str, member: Any, *_: Any) -> bool | None:
    """The hooks of `Model` are described there, and not again for each model."""
    hook = name in ("rates", "values_for_cycle")
    return True if hook and member.__qualname__ != f"Model.{name}" else None


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _public_signature)
    app.connect("autodoc-skip-member", _is_repeated)

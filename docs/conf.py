"""Sphinx's settings for `make docs`."""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "nelc_jax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
html_math_renderer = "mathml"
default_role = "py:obj"

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3

autodoc_default_options = {
    "members": True,
    "inherited-members": "tuple, _Arrays, BaseException",
    "exclude-members": "__init__, __new__",
}
autodoc_class_signature = "separated"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_attr_annotations = False


def _write_mathml(writer: Any, node: nodes.Element) -> None:
    """Render formulas at build time, so that the site needs no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    writer.body.append(f'<div class="math">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def _link_the_changelog(_app: Any, _page: str, source: list[str]) -> None:
    source[0] = source[0].replace("](../CHANGELOG.md", "](changelog.md")


def _skip_tuple_fields(*arguments: Any) -> bool | None:
    """Leave out a named tuple's fields, which its own docstring describes."""
    return True if type(arguments[3]).__name__ == "_tuplegetter" else None


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
    app.connect("source-read", _link_the_changelog)
    app.connect("autodoc-skip-member", _skip_tuple_fields)

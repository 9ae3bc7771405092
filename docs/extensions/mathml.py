"""Render mathematics as MathML when the site is built, so that a page needs no script and no network."""

from docutils import nodes
from latex2mathml.converter import convert


def _renderer(display):
    def visit(translator, node):
        translator.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    """Register the renderer."""
    app.add_html_math_renderer("mathml", _renderer("inline"), _renderer("block"))

"""Build the manual as a site: sphinx-build docs build/site."""

import sys
from pathlib import Path

import ctnpl_sm

sys.path.insert(0, str(Path(__file__).parent / "extensions"))

project, release = "ctnpl_sm", ctnpl_sm.__version__
project_copyright = "the ctnpl_sm developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "mathml", "pictures", "reference"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
html_theme, html_title, html_math_renderer = "furo", "ctnpl_sm", "mathml"
default_role, toc_object_entries_show_parents = "literal", "hide"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_google_docstring, napoleon_use_ivar, napoleon_use_rtype = False, True, False
html_static_path, html_css_files = ["static"], ["width.css"]

# Sphinx writes its own search results to search.html, over the page from search.md. So they go to this page instead.
SEARCH_RESULTS = "find"


def _move_search_results(app):
    if app.builder.format != "html":
        return
    write = app.builder.handle_page

    def handle_page(name, context, templatename="page.html", **options):
        write(SEARCH_RESULTS if templatename == "search.html" else name, context, templatename, **options)

    app.builder.handle_page = handle_page


def _point_search_box(app, name, template, context, doctree):
    path_to = context["pathto"]
    context["pathto"] = lambda page, *args, **options: path_to(
        SEARCH_RESULTS if page == "search" else page, *args, **options
    )


def setup(app):
    """Keep the site's search results apart from the manual's page on the search."""
    app.connect("builder-inited", _move_search_results)
    app.connect("html-page-context", _point_search_box)

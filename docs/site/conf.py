"""Sphinx builds the site from the repository's own Markdown, notebooks and docstrings.

Its source is the repository's root, so that a link is the same there and on the site.
"""

import logging
import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util.logging import getLogger

import bayesjoint as bj

# Otherwise the theme's code styles turn on every library's INFO messages.
logging.basicConfig(level=logging.WARNING)

project = html_title = "bayesjoint"
release = bj.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/**", "notebooks/*"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # x'β is a transpose
nb_execution_mode = "off"  # the notebooks hold their outputs, and the tests run them

default_role = "code"
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings give the types
autodoc_preserve_defaults = True
napoleon_google_docstring = napoleon_use_param = False
napoleon_use_ivar = True

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False


def add_contents(app, name, source):
    """Make the sidebar from the links in the README's tables, which keeps one list of pages."""
    if name != root_doc:
        return
    manual = re.findall(r"^\| \[(.+?)\]\((docs/[\w-]+)\.md\)", source[0], re.MULTILINE)
    sections = {
        "Manual": [f"{title} <{page}>" for title, page in manual],
        "Notebooks": ["At a glance <notebooks/README>", "notebooks/*"],
        "Papers": ["At a glance <docs/papers/README>", "docs/papers/*"],
        "Reference": ["docs/site/reference/*"],
    }
    for caption, pages in sections.items():
        lines = ["```{toctree}", f":caption: {caption}", ":hidden:", ":glob:", "", *pages, "```"]
        source[0] += "\n" + "\n".join(lines) + "\n"


def escape_formulas(app, what, name, obj, options, lines):
    """Keep the bars of a formula such as ``Σ|r|`` from being read as a substitution."""
    for i, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            pieces = re.split(r"(``.*?``|`.*?`)", line)
            pieces[::2] = [piece.replace("|", r"\|") for piece in pieces[::2]]
            lines[i] = "".join(pieces)


def check_reference(app, env):
    """Fail the build if a public name has no entry in the reference."""
    documented = {name for name, *_ in env.domains["py"].get_objects()}
    for name in bj.__all__:
        if f"bayesjoint.{name}" not in documented:
            getLogger(__name__).warning("bayesjoint.%s is not in the reference", name)


def render_math(translator, node):
    """Write MathML, so that the pages need no script from elsewhere."""
    if isinstance(node, nodes.math_block):
        translator.body.append(f'<div class="math">{convert(node.astext(), display="block")}</div>')
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def add_index(app, error):
    """Open the site at the README."""
    if not error:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    """Register the hooks above."""
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", escape_formulas)
    app.connect("env-check-consistency", check_reference)
    app.connect("build-finished", add_index)
    app.add_html_math_renderer("mathml", (render_math, None), (render_math, None))

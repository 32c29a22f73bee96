"""Sphinx's settings for `make docs`. The pages are plain Markdown, and the menu comes from index.md."""

import re

from pygments.lexers import TextLexer

from deepstamp import __version__

project = "deepstamp"
release = __version__
copyright = "The deepstamp contributors"

extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_heading_anchors = 4
smartquotes = False  # it would turn an option's two hyphens into a dash
default_role = "code"  # docstrings put code in single backticks
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
python_use_unqualified_type_names = True
python_maximum_signature_line_length = 90

html_theme = "furo"
html_title = "deepstamp"
html_copy_source = False


def add_menu(app, page, source):
    """Makes each list of pages in index.md a section of the menu."""
    if page != "index":
        return
    for section in source[0].split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        links = re.findall(r"^- \[(.*?)\]\(([^)#]*)\.md\)", section, re.MULTILINE)
        entries = "".join(f"{title} <{path}>\n" for title, path in links)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def setup(app):
    app.add_lexer("output", TextLexer)
    app.add_lexer("console", TextLexer)  # Pygments would take a comment for root's prompt
    app.connect("source-read", add_menu)

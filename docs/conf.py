"""The site of `make docs`. Its source is the whole checkout, so that links hold in both."""

import re

project = html_title = "unfolded_ucf"
extensions = ["myst_nb"]
root_doc = "README"
include_patterns = ["*.md", "docs/**", "examples/**", "conf/**", "unfolded_ucf/**"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # the tests run the notebooks, and `make figures` saves their outputs
html_theme, html_show_copyright, html_show_sphinx, html_copy_source = "furo", False, False, False


def add_contents(app, name, source):
    """Make the site's menu from the four parts that the README lists."""
    if name == root_doc:
        for part, links in re.findall(r"^- \*\*(.+?):\*\*(.*)", source[0], re.M):
            pages = "\n".join(re.findall(r"\]\((.+?)\)", links))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {part}\n\n{pages}\n```\n"


def setup(app):
    app.connect("source-read", add_contents)

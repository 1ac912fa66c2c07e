"""Sphinx's settings for `make docs`. The sources are read where they stand, so GitHub's links hold."""

import re
from importlib import import_module
from pathlib import Path

import lyapsr

HERE = Path(__file__).parent
ROOT = HERE.parents[1]

project, release = "lyapsr", lyapsr.__version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]
root_doc = "README"
include_patterns = ["README.md", "docs/**.md", "docs/site/api.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "docs/site/contents.md", "**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
nb_execution_mode = "off"
nb_render_markdown_format = "myst"  # A model shows its equations as formulas in Markdown.
smartquotes = False  # The mark in x' is a derivative.

default_role = "py:obj"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"  # The docstrings give the types, in words.
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"lyapsr {release}"
html_extra_path = ["index.html"]
html_show_copyright = html_copy_source = False


def reference(name):
    """One module's section of the API reference."""
    text = f"\n{name}\n{'-' * len(name)}\n\n.. automodule:: {name}\n"
    if name == "lyapsr.studies":  # Both results have their tables from a private base.
        text += "   :inherited-members:\n"
    module = import_module(name)
    for member in module.__all__:
        # autodoc passes over constants, which have no docstring of their own.
        if not callable(value := getattr(module, member)):
            text += f"\n.. py:data:: {member}\n\n   ``{value!r}``\n"
    return text


def complete_source(app, name, source):
    """Add the contents to the README and the public modules to the reference, and adapt links."""

    def unlink_folder(link):
        return link[1] if ((ROOT / name).parent / link[2]).is_dir() else link[0]

    if name == "README":
        source[0] += "\n" + (HERE / "contents.md").read_text(encoding="utf-8")
    if name == "docs/site/api":
        parts = (*lyapsr._PUBLIC_MODULES, "widgets.lessons")
        source[0] += "".join(map(reference, ["lyapsr", *(f"lyapsr.{part}" for part in parts)]))
    # GitHub lists a folder's files. The site has no such page.
    source[0] = re.sub(r"\[([^][]+)\]\(([\w./-]{1,200})\)", unlink_folder, source[0])
    # Jupyter keeps a heading's capitals in its anchor, and MyST does not.
    source[0] = re.sub(r"\]\(#[\w-]+\)", lambda link: link[0].lower(), source[0])


def setup(app):
    app.connect("source-read", complete_source)

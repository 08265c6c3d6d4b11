"""Sphinx's settings."""

import inspect
import re

import jaxval

project = "jaxval"
release = jaxval.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 4  # the anchors that a repository's viewer makes
myst_enable_extensions = ["deflist"]
smartquotes = False  # or --flag would begin with a dash
default_role = "literal"
highlight_language = "none"

autodoc_default_options = {"members": True, "undoc-members": True, "inherited-members": "BaseException, tuple"}
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_param = False

html_theme = "furo"
html_title = "jaxval"
html_show_copyright = False
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["manual.css"]

_MADE_BY_USERS = ("Instrument", "CustomForm")


def _short_signature(app, what, name, member, options, signature, returned):
    """A function's many options are listed beneath it, and nobody calls a result's constructor."""
    if what == "class" and signature and name.count(".") == 1 and name.split(".")[1] not in _MADE_BY_USERS:
        return "", None
    if listed := getattr(member, "_options", None):
        parameters = inspect.signature(member).parameters.values()
        own = [each.replace(annotation=each.empty) for each in parameters if each.name not in ("self", *listed)]
        return str(inspect.Signature(own)), returned
    return None


def _skip_fields(app, what, name, member, skip, options):
    """A class's docstring describes its fields."""
    return True if what == "class" and not (callable(member) or isinstance(member, property)) else None


def _allow_plurals(app, what, name, member, options, lines):
    """reStructuredText needs an escaped space between a backtick and a letter."""
    lines[:] = [re.sub(r"(?<![\w`])(`[\w.]+`)(?=\w)", r"\1\\ ", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", _allow_plurals)
    app.connect("autodoc-process-signature", _short_signature)
    app.connect("autodoc-skip-member", _skip_fields)

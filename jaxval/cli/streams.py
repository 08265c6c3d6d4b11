"""Standard output and error, set up so that σ, θ and minus signs survive."""

from __future__ import annotations

import codecs
import io
import sys
import unicodedata

import click

_SPELLED = "jaxval-spelled"
_SIGNS = {"−": "-", "–": "-", "—": "-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "±": "+/-", "∞": "inf", "√": "sqrt"}
_SIGNS |= {"λ": "lambda", "∫": "integral", "⁻": "-", "→": "->", "≈": "~", "‘": "'", "’": "'", "“": '"', "”": '"'}


def spelled(character: str) -> str:
    """A character in ASCII.

    >>> [spelled(character) for character in "−σΦ²ø"]
    ['-', 'sigma', 'Phi', '2', '\\\\xf8']
    """
    if character in _SIGNS:
        return _SIGNS[character]
    match unicodedata.name(character, "").split():
        case ["GREEK", "SMALL", "LETTER", letter]:
            return letter.lower()
        case ["GREEK", "CAPITAL", "LETTER", letter]:
            return letter.title()
    return unicodedata.normalize("NFKC", character).encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(spelled, error.object[error.start : error.end])), error.end


def prepare_streams() -> None:
    """Spell out what a stream's encoding lacks.

    Windows gives a file or pipe its legacy code page. That is kept, since PowerShell and `more` would garble UTF-8.
    """
    codecs.register_error(_SPELLED, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_SPELLED)


def show_warning(text: object) -> None:
    click.secho(f"Warning: {text}", err=True, fg="yellow")

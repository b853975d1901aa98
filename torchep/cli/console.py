"""Output on a console whose code page, such as cp1252 or cp932, lacks some of our characters."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager

_HANDLER = "torchep-spell"
_SIGNS = {"−": "-", "–": "-", "—": "-", "×": "x", "·": "*", "±": "+-", "≤": "<=", "≥": ">="}
_SIGNS |= {
    "≈": "~",
    "→": "->",
    "√": "sqrt",
    "∞": "inf",
    "°": " deg",
    "µ": "u",
    "²": "^2",
    "⁻": "^-",
}


@contextmanager
def any_console() -> Iterator[None]:
    """Spell out what standard output and error cannot encode, instead of failing."""
    codecs.register_error(_HANDLER, _spell_out)
    streams = [each for each in (sys.stdout, sys.stderr) if isinstance(each, io.TextIOWrapper)]
    before = [stream.errors for stream in streams]
    for stream in streams:
        stream.reconfigure(errors=_HANDLER)
    try:
        yield
    finally:
        for stream, errors in zip(streams, before, strict=True):
            stream.reconfigure(errors=errors)


def _spell_out(error: UnicodeError) -> tuple[str | bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    if "\udc80" <= letter <= "\udcff":  # a byte of a file's name, which is passed on as it came
        return bytes([ord(letter) - 0xDC00]), error.start + 1
    name, plain = unicodedata.name(letter, ""), unicodedata.normalize("NFKC", letter)
    if letter in _SIGNS:
        plain = _SIGNS[letter]
    elif name.startswith("GREEK SMALL LETTER "):
        plain = name.split()[3].lower()
    return plain.encode("ascii", "backslashreplace").decode(), error.start + 1

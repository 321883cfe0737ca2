"""Makes other people's text safe to show in a terminal or a log."""

import unicodedata

# Controls, lone surrogates from a file's name, and separators of lines and paragraphs.
_STEERING_CATEGORIES = ("Cc", "Cs", "Zl", "Zp")
# These embed, override or isolate a direction of writing, and so can reorder the text that follows them.
_REORDERING = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


def printable(text: str, keep: str = "") -> str:
    """The text, with each character that could steer a terminal spelt out, such as `\\x1b`. Those in `keep` stay."""
    if text.isprintable():
        return text
    return "".join(repr(one)[1:-1] if _steers(one) and one not in keep else one for one in text)


def _steers(character: str) -> bool:
    return unicodedata.category(character) in _STEERING_CATEGORIES or character in _REORDERING

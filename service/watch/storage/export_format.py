"""The stored form of an export: JSON, in which each array of numbers is packed."""

import json
from base64 import b64decode, b64encode
from dataclasses import dataclass, replace
from typing import Any

from nearcast.model.compiled.archive import expecting
from nearcast.model.compiled.schema import Many, Schema
from nearcast.model.data.arrays import Ints
from nearcast.service.watch.evidence.export import Content, Decision, Effect, Export, packed, unpacked


@dataclass(frozen=True)
class _Bytes:
    def write(self, value: bytes, /) -> str:
        return b64encode(value).decode()

    def read(self, tree: Any, /) -> bytes:
        return b64decode(tree)


@dataclass(frozen=True)
class _Numbers:
    def write(self, value: Ints, /) -> str:
        return _Bytes().write(packed(value))

    def read(self, tree: Any, /) -> Ints:
        return unpacked(_Bytes().read(tree))


_CONTENT = Schema(
    Content,
    ("versions", "as_of", "tail", "unusable", "faulty_rows", "nameless_rows", "stops_mid_line", "last_row", "columns"),
    {"versions": _Bytes(), "tail": _Numbers(), "unusable": _Numbers()},
    renamed={"versions": "packed_versions"},
)
_ARRAYS = ("changed", "changed_to", "asked", "asked_for", "declined", "declined_for", "aside")
_EFFECT = Schema(
    Effect,
    ("believed", *_ARRAYS, "cut", "new", "corrected", "withdrawn", "reasons", "notes"),
    {**dict.fromkeys(_ARRAYS, _Numbers()), "reasons": Many(), "notes": Many()},
)
_FILE = ("number", "name", "digest", "size", "modified_ns", "read_at", "content")
_EXPORT = Schema(
    Export,
    (*_FILE, "repeats", "insists", "refusal", "decision", "decided", "fixed", "effect"),
    {"content": _CONTENT, "decided": _Numbers(), "effect": _EFFECT},
)


def encode(export: Export) -> str:
    return json.dumps(_EXPORT.write(export), separators=(",", ":"))


def decode(text: str) -> Export:
    with expecting("a record of an export"):
        export = _EXPORT.read(json.loads(text))
        return replace(export, decision=export.decision and Decision(export.decision))

"""Reads a text file as blocks of whole lines in UTF-8, however it was packed and encoded."""

import codecs
import gzip
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, cast

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.times import zone_home

BLOCK_BYTES = 8 << 20
_HEAD_BYTES = 1 << 20
ZIP_MAGIC = b"PK\x03\x04"
_GZIP_MAGIC = b"\x1f\x8b"
_DOS_END_OF_FILE = b"\x1a"
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = "cp1252"
# What Windows saves text in, by country.
_CODE_PAGES = {
    "cp1250": "AL BA CZ HR HU PL RO SI SK",
    "cp1251": "BG BY KZ MK RU UA",
    "cp1253": "CY GR",
    "cp1254": "TR",
    "cp1255": "IL",
    "cp1256": "AE EG IQ IR JO SA",
    "cp1257": "EE LT LV",
    "cp874": "TH",
    "cp932": "JP",
    "cp949": "KR",
    "cp950": "HK TW",
    "gb18030": "CN",
}
# Bytes that are symbols in the Western code page, but often letters in another.
_SYMBOLS = bytes(
    [
        *range(0x82, 0x85),
        *range(0x86, 0x8A),
        0x8B,
        0x98,
        0x9B,
        *b"\xa1\xa2\xa4\xa5\xa6\xa7\xa8\xac\xaf\xb1\xb6\xb8\xb9\xb3\xbc\xbe\xbf\xf7",
    ]
)
# Signs that text which was read as Western is in another code page.
_GARBLED = re.compile(
    rf"[^\W\d][{_SYMBOLS.decode(_WESTERN)}]|"  # a symbol after a letter
    r"[¤¦¨¯¹³¼¾][a-z]|"  # a rare symbol before a letter
    r"[a-z][À-ÖØ-ÞŠŒŽŸ]|"  # an accented capital inside a word
    r"[^\x00-\x7f]{4}"  # a run of characters that are not ASCII
)


@contextmanager
def opening(path: Path) -> Iterator[None]:
    """A context in which a failure to read or unpack `path` becomes an error with a remedy."""
    try:
        yield
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
        remedy = "Check the path" if getattr(error, "strerror", None) else "It is damaged or cut short: fetch it again"
        raise NearcastError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}. {remedy}.") from None


def members_of(archive: zipfile.ZipFile) -> list[str]:
    """Returns the names of the files in a zip, without folders and the extras that macOS adds."""
    return [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]


class Text:
    """A text file, which may be gzipped or alone in a zip.

    Unless an encoding is given or recognised, text that is not UTF-8 is read in the code page of the time zone's
    country, and `guessed` then names that page. `share_read` is how far `blocks` has got through the file.
    """

    def __init__(self, path: Path, encoding: str | None = None, timezone: str = "UTC") -> None:
        self.path = path
        self._encoding = encoding
        self.share_read = 0.0
        country = (zone_home(timezone) or ("US",))[0]
        self._code_page = next((page for page, users in _CODE_PAGES.items() if country in users), _WESTERN)
        self.guessed: str | None = None
        try:
            "".encode(encoding or "utf-8")
        except LookupError:
            raise NearcastError(f"There is no encoding {encoding!r}. Give one such as utf-8 or cp1252.") from None

    def blocks(self, size: int | None = None) -> Iterator[bytes]:
        """Yields the text in blocks of UTF-8. Each ends with a line feed, and holds no other kind of line end."""
        size = size or BLOCK_BYTES
        rest = b""
        with opening(self.path), ExitStack() as stack:
            raw = stack.enter_context(self.path.open("rb"))
            stream = self._unpacked(raw, stack)
            length = max(self.path.stat().st_size, 1)
            for data in self._transcoded(iter(lambda: stream.read(size), b"")):
                self.share_read = raw.tell() / length
                # A carriage return at the very end may be half of a line end.
                cut = data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
                if cut:
                    yield self._plain(rest + memoryview(data)[:cut])
                rest = data[cut:] if cut else rest + data
            if rest := rest.removesuffix(_DOS_END_OF_FILE):
                yield self._plain(rest + b"\n")

    def head(self) -> bytes:
        """Returns the first megabyte or so, in whole lines."""
        return b"".join(islice(self.blocks(_HEAD_BYTES // 2), 2))

    def check_legible(self, texts: Iterable[str]) -> str | None:
        """Raises if a guessed encoding garbles `texts`. Otherwise returns a note about the guess, if one was made."""
        if self.guessed is None:
            return None
        unusual = [text for text in texts if not text.isascii()]
        for text in unusual:
            if "\ufffd" in text or (self.guessed == _WESTERN and _GARBLED.search(text)):
                raise NearcastError(
                    f"{self.path} is not UTF-8, and as {self.guessed} it reads {text!r}. Save it as UTF-8. For a file "
                    "of incidents you can instead give --encoding, such as cp1250, cp1251, cp850 or shift-jis."
                )
        example = f" If {unusual[0]!r} is garbled, set --encoding." if unusual else ""
        return f"The file is not UTF-8, and was read as {self.guessed}.{example}"

    def _unpacked(self, raw: IO[bytes], stack: ExitStack) -> IO[bytes]:
        magic = raw.read(len(ZIP_MAGIC))
        raw.seek(0)
        if magic.startswith(_GZIP_MAGIC):
            return cast(IO[bytes], stack.enter_context(gzip.open(raw)))
        if magic != ZIP_MAGIC:
            return raw
        archive = stack.enter_context(zipfile.ZipFile(raw))
        if len(names := members_of(archive)) != 1:
            raise NearcastError(f"{self.path} holds {len(names)} files. Unpack it, and give the one that is meant.")
        return stack.enter_context(archive.open(names[0]))

    def _transcoded(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """Yields the chunks in UTF-8 if their encoding is given or recognised, and otherwise as they are."""
        first = next(chunks, b"")
        encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if first.startswith(mark)), self._encoding)
        # In UTF-16, every other byte of ASCII text is zero. Zeros in both positions suggest a binary file.
        if encoding is None and first[:64].count(0) > 4:
            even, odd = (first[start:64:2].count(0) for start in (0, 1))
            if min(even, odd) > 2:
                raise NearcastError(f"{self.path} is not a table that nearcast reads. Save it as CSV, Parquet or xlsx.")
            encoding = "utf-16-le" if odd > even else "utf-16-be"
        if encoding is None or first.startswith(codecs.BOM_UTF8):
            yield first.removeprefix(codecs.BOM_UTF8)
            yield from chunks
            return
        decoder = codecs.getincrementaldecoder(encoding)()
        try:
            yield decoder.decode(first).removeprefix("\ufeff").encode()
            yield from (decoder.decode(chunk).encode() for chunk in chunks)
            decoder.decode(b"", final=True)
        except UnicodeError as error:
            raise NearcastError(
                f"{self.path} is not in {encoding} ({error}). Name its encoding with --encoding."
            ) from None

    def _plain(self, block: bytes) -> bytes:
        """Returns the block in UTF-8 with line feeds, using the guessed code page if it is not UTF-8 already."""
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if _is_utf8(block):
            return block
        self.guessed = self._code_page
        if self._code_page != _WESTERN:
            return block.decode(self._code_page, "replace").encode()
        # Western text is almost never valid UTF-8 by chance, so only the invalid bytes are read as Western. That also
        # suits a file that was joined from both kinds.
        return block.decode(errors="nearcast-western").encode()


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """A handler of decoding errors, which reads the bytes that are not UTF-8 in the Western code page."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode(_WESTERN, "replace"), error.end


codecs.register_error("nearcast-western", _as_western)


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False

"""The encoding of a text file."""

import codecs
import gzip
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, cast

from sae_polars.core.errors import DataError, warn

CHUNK = 1 << 22

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Western text has its accents among plain letters. These are signs of something else: a run of non-ASCII
# bytes, a character that such text has no use for, or a letter stored as UTF-8.
_NOT_WESTERN = (
    rb"(?=[\x80-\xff])(?:[\xa1-\xff]{4}|[\x81-\x83\x86-\x88\x8d\x8f\x90\x98\x9d\xa4\xa6\xa8\xac\xaf\xb6\xb8]"
    rb"|[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\x84][\x80-\xbf])"
)


def is_compressed(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


def open_bytes(file: Path) -> BinaryIO:
    return cast(BinaryIO, gzip.open(file)) if is_compressed(file) else file.open("rb")


def encoding_of(file: Path, given: str | None) -> str:
    """The encoding that the file marks, or the one given, or else UTF-8 or Windows-1252 if its bytes fit."""
    with open_bytes(file) as stream:
        start = stream.read(4096)
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    if given is not None:
        return codecs.lookup(given).name
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    if start.count(0) > len(start) / 10:
        raise DataError(f"{file.name!r} is not text, nor in a format that scan knows.")
    fault = first_fault(file, "utf-8")
    if fault is None:
        return "utf-8"
    if any(re.search(_NOT_WESTERN, chunk) for chunk in _chunks(file) if not chunk.isascii()):
        raise DataError(
            f"{file.name!r} is not UTF-8 (line {fault[0]:,} has {fault[1]!r}), and does not look like "
            "Windows-1252. Name its encoding, such as encoding='cp1251' or 'gbk'. If it mixes encodings, "
            "correct that line."
        )
    # A letter shows better than a no-break space whether the guess is right.
    fault = first_fault(file, "utf-8", allowed=b"\xa0") or fault
    warn(
        f"{file.name!r} is not UTF-8 and was read as Windows-1252, so that line {fault[0]:,} has "
        f"{fault[1].decode('cp1252')!r}. Pass encoding='cp1252' to confirm this, or name another encoding."
    )
    return "cp1252"


def first_fault(file: Path, encoding: str, allowed: bytes = b"") -> tuple[int, bytes] | None:
    """The first line that cannot be decoded, and the bytes of the word at fault."""
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    for chunk in _chunks(file):
        try:
            decoder.decode(chunk.replace(allowed, b" ") if allowed else chunk)
        except UnicodeDecodeError as error:
            before, after = error.object[: error.start], error.object[error.start :]
            word = re.split(rb'[,;|"\t\r\n]', before[-20:])[-1] + re.split(rb'[,;|"\t\r\n]', after[:20])[0]
            return line + (before.count(b"\n") or before.count(b"\r")), word
        line += chunk.count(b"\n")
    return None


def _chunks(file: Path) -> Iterator[bytes]:
    with open_bytes(file) as stream:
        while chunk := stream.read(CHUNK):
            yield chunk
    # A last character that is cut short shows as a fault only once something follows it.
    yield b"\n"

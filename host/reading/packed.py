"""Unpacking gzip, also what a power cut has left of it."""

import zlib
from collections.abc import Iterator

from edge.errors import InputError
from edge.tabular.text import GZIP, recorded_period
from host.reading.recording import MAX_BYTES, TOO_LARGE, Remarks

_PIECE = 1 << 14  # of packed bytes, which unpack to at most 16 MiB
_MEMBER = GZIP + b"\x08"


def unpack(content: bytes, remarks: Remarks, in_folder: bool) -> bytes:
    """The text in `content`. A logger adds a member at each write, so those that are whole are kept beside a torn one.

    A file of one member that is cut short is more likely a copy that failed, unless it lies among others `in_folder`.
    """
    parts: list[bytes] = []
    size = start = 0
    damage = ""
    while start >= 0:
        text: list[bytes] = []
        end = start + 1
        try:
            for block, end in _member(content, start):  # noqa: B007
                text.append(block)
                if (size := size + len(block)) > MAX_BYTES:
                    raise InputError(TOO_LARGE)
                if len(block) > 1 << 22 and b"\n" not in block and b"\r" not in block:
                    raise InputError("it has no lines, so it is no table. Export it again as CSV.")
            parts += text
        except (EOFError, zlib.error) as error:
            damage, end = damage or str(error), start + 1
            if not parts and not (in_folder or recorded_period(content)):
                raise InputError(f"it is damaged or cut short ({damage}). Copy it again.") from error
            if isinstance(error, EOFError) and not parts and not content.endswith(b"\0"):
                parts, end = [b"".join(text).rpartition(b"\n")[0]], len(content)
        start = content.find(_MEMBER, end)
        if content[end : start if start >= 0 else None].strip(b"\0"):
            damage = damage or "stray bytes"
    if damage:
        remarks.warnings.append("it is torn, as by a power cut. What is whole of it was read.")
    return b"".join(parts)


def _member(content: bytes, start: int) -> Iterator[tuple[bytes, int]]:
    """The blocks of the member at `start`, each with how far `content` has been used."""
    unpacker = zlib.decompressobj(16 + zlib.MAX_WBITS)
    for at in range(start, len(content), _PIECE):
        piece = content[at : at + _PIECE]
        yield unpacker.decompress(piece), at + len(piece) - len(unpacker.unused_data)
        if unpacker.eof:
            return
    raise EOFError("it ends too early")

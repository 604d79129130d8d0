"""Text in any usual encoding and line ending, as blocks of whole UTF-8 lines."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from kvm_mrc.errors import UserError
from kvm_mrc.model.arrays import Bools, Ints

LONGEST_LINE_BYTES = 1 << 16
_BLOCK_BYTES = 1 << 18

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")


@dataclass(frozen=True)
class Block:
    """Whole lines: line `first_line + i` is `data[starts[i] : ends[i]]`, and a newline follows."""

    data: NDArray[np.uint8]
    starts: Ints
    ends: Ints
    first_line: int

    def line(self, index: int) -> str:
        """Decode one line."""
        # Files that were joined have byte-order marks inside, and DOS ends a file with Ctrl-Z.
        return self.text(self.starts[index], self.ends[index]).strip("\ufeff\x1a")

    def text(self, start: int, end: int) -> str:
        """Decode a span. Bytes of a legacy code page are kept, as they may tell keys apart."""
        return self.data[start:end].tobytes().decode(errors="surrogateescape")

    def at(self, positions: Ints) -> NDArray[np.uint8]:
        """Return the byte at each position, or the nearest one for a position outside."""
        return self.data.take(positions, mode="clip")

    def has(self, positions: Ints, text: bytes) -> Bools:
        """Tell at which of the positions `text` starts."""
        found = np.ones(len(positions), bool)
        for offset, byte in enumerate(text):
            found &= self.at(positions + offset) == byte
        return found

    def words(self, positions: Ints) -> NDArray[np.uint64]:
        """Return the eight bytes from each position, as a little-endian number."""
        return self._words[np.minimum(positions, len(self.data))]

    @cached_property
    def _words(self) -> NDArray[np.uint64]:
        padded = np.concatenate((self.data, np.zeros(8, np.uint8)))
        return np.ndarray(len(self.data) + 1, "<u8", padded, strides=(1,))


def detect_encoding(head: bytes) -> str | None:
    """Name the encoding of text that starts with these bytes, or None if they are not text."""
    start = head[:1024]
    for encoding in _WIDE_ENCODINGS:
        text = start.decode(encoding, "replace")
        mostly_ascii = 2 * len(text.encode("ascii", "ignore")) > len(text)
        if (mostly_ascii or text.startswith("\ufeff")) and not _CONTROLS.search(text.encode()):
            return encoding if "\n" in text or "\r" in text or text[0] == "\ufeff" else None
    # A few control bytes are damage in a text file, which is better reported with its line.
    return "utf-8" if 50 * len(_CONTROLS.findall(start)) <= len(start) else None


def read_blocks(stream: BinaryIO, encoding: str) -> Iterator[Block]:
    """Yield all the lines of a stream."""
    first_line = 1
    unfinished = b""
    for chunk in _read_utf8(stream, encoding):
        text = unfinished + chunk
        data = np.frombuffer(text, np.uint8)
        ends = np.flatnonzero(data == ord("\n"))
        starts = np.concatenate(([0], ends + 1))
        too_long = np.append(ends, len(text)) - starts > LONGEST_LINE_BYTES
        if too_long.any():
            raise UserError(
                f"line {first_line + too_long.argmax()} is longer than 64 KiB",
                "a text trace has one request a line",
            )
        unfinished = text[starts[-1] :]
        if len(ends):
            yield Block(data[: starts[-1]], starts[:-1], ends, first_line)
            first_line += len(ends)


def _read_utf8(stream: BinaryIO, encoding: str) -> Iterator[bytes]:
    """Yield UTF-8 in which every line, the last one too, ends in a bare newline."""
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    held = b""
    while chunk := stream.read(_BLOCK_BYTES):
        chunk = held + (chunk if encoding == "utf-8" else decoder.decode(chunk).encode())
        # The newline that belongs to a final carriage return may be in the next chunk.
        whole = chunk.removesuffix(b"\r")
        held = chunk[len(whole) :]
        yield whole.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in whole else whole
    yield decoder.decode(b"", final=True).encode() + b"\n"

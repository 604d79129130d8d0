"""Reads the flags of a meta command."""

import base64
import binascii
from collections.abc import Callable
from functools import partial

from kvm_mrc.pool.memcached.cache import COUNTER_LIMIT, signed, unsigned
from kvm_mrc.pool.memcached.wire import RefusedError

_MOST_OPAQUE_BYTES = 32
# P and L are hints for a proxy, which a server ignores.
_SWITCHES = "bcfhklqstuvxIPL"
_NUMBERS: dict[str, Callable[[bytes], int | None]] = {
    **dict.fromkeys("NRT", signed),
    **dict.fromkeys("CDEJ", partial(unsigned, limit=COUNTER_LIMIT)),
    "F": partial(unsigned, limit=1 << 32),
}
_PLAIN_PARTS = {"c": b" c%(c)d", "f": b" f%(f)d", "k": b" k%(k)b", "s": b" s%(s)d"}
_PLAIN_PARTS |= dict.fromkeys("quvPL", b"")


class MetaFlags:
    """`letters` has each flag in the order given, which is also the order of the reply's."""

    def __init__(self, words: list[bytes]) -> None:
        self.letters, self.mode, self._opaque = "", "", b""
        self.numbers: dict[str, int] = {}
        for word in words:
            letter, token = chr(word[0]), word[1:]
            if letter in self.letters:
                raise RefusedError(b"duplicate flag")
            self.letters += letter
            if letter in _NUMBERS:
                if (number := _NUMBERS[letter](token)) is None:
                    raise RefusedError(b"bad token in command line format")
                self.numbers[letter] = number
            elif letter == "O":
                if len(token) > _MOST_OPAQUE_BYTES:
                    raise RefusedError(b"opaque token too long")
                self._opaque = b" " + word
            elif letter == "M":
                if len(token) != 1:
                    raise RefusedError(b"incorrect length for M token")
                self.mode = chr(token[0])
            elif letter not in _SWITCHES:
                raise RefusedError(b"invalid flag")
        self.quiet, self._encoded = "q" in self.letters, "b" in self.letters
        self.has_reply_flags = not set(self.letters).isdisjoint("ckOs")
        self.plain_hit = self._plain_hit()

    def _plain_hit(self) -> bytes:
        """Return a template for the reply to an `mg` that asks only for what an item holds."""
        parts = {"O": self._opaque.replace(b"%", b"%%"), **_PLAIN_PARTS}
        if "v" not in self.letters or not parts.keys() >= set(self.letters):
            return b""
        return b"VA %(s)d" + b"".join(parts[letter] for letter in self.letters) + b"\r\n%(v)b\r\n"

    def decoded(self, key: bytes) -> bytes:
        """Return a command's key as it is stored."""
        if not self._encoded:
            return key
        try:
            if decoded := base64.b64decode(key, validate=True):
                return decoded
        except binascii.Error:
            pass
        raise RefusedError(b"error decoding key")

    def encoded(self, key: bytes) -> bytes:
        """Return a stored key as the command gave it."""
        return base64.b64encode(key) if self._encoded else key

    def line(self, code: bytes, key: bytes, figures: dict[str, int]) -> bytes:
        """Return a reply's line, with those of the `figures` that were asked for."""
        for letter in self.letters:
            if letter in figures:
                code += b" %c%d" % (ord(letter), figures[letter])
            elif letter == "O":
                code += self._opaque
            elif letter == "k":
                code += b" k" + self.encoded(key) + b" b" * self._encoded
        return code

"""The start of a request whose end has yet to arrive."""


class InputBuffer:
    """Holds nothing between requests, so an idle connection costs next to no memory."""

    def __init__(self) -> None:
        self._held = bytearray()
        self._needed = self._to_discard = 0

    def add(self, chunk: bytes) -> bytes:
        """Return all the unread input, or b"" while there is too little to go on."""
        if self._to_discard:
            chunk, self._to_discard = chunk[self._to_discard :], self._to_discard - len(chunk)
            self._to_discard = max(self._to_discard, 0)
        if len(self._held) + len(chunk) < self._needed:
            self._held += chunk
            return b""
        if self._held:
            chunk = b"".join((self._held, chunk))
            self._held.clear()
        self._needed = 0
        return chunk

    def wait(self, data: bytes, start: int, needed: int) -> None:
        """Wait for `needed` bytes at `start` of `data`. A start past its end discards the gap."""
        self._held += memoryview(data)[start:]
        self._needed, self._to_discard = needed, max(start - len(data), 0)

"""What both protocols share, and the numbers of the binary one."""

import struct
from enum import IntEnum

# Clients choose features by this, so it names the memcached whose protocol the pool follows.
VERSION = b"1.6.38"

MOST_KEY_BYTES = 250
# Two of the largest items fill a segment. memcached's own limit is 1 MiB less its overhead.
MOST_VALUE_BYTES = 1023 << 10

REQUEST = 0x80
RESPONSE = 0x81
# Magic, opcode, key size, extras size, data type, status, body size, opaque, cas.
HEADER = struct.Struct("!BBHBBHIIQ")


class HangUpError(Exception):
    """The session is over, after one last `reply`."""

    def __init__(self, reply: bytes = b"") -> None:
        self.reply = reply


class RefusedError(Exception):
    """A text command is malformed, and `reply` says how."""

    def __init__(self, reason: bytes) -> None:
        self.reply = b"CLIENT_ERROR %b\r\n" % reason


class Status(IntEnum):
    """How a command ended."""

    OK = 0x00
    NOT_FOUND = 0x01
    EXISTS = 0x02
    TOO_LARGE = 0x03
    INVALID = 0x04
    NOT_STORED = 0x05
    NOT_A_NUMBER = 0x06
    UNKNOWN_COMMAND = 0x81


class Opcode(IntEnum):
    """A name that ends in Q is the quiet form of the name without it."""

    GET = 0x00
    SET = 0x01
    ADD = 0x02
    REPLACE = 0x03
    DELETE = 0x04
    INCREMENT = 0x05
    DECREMENT = 0x06
    QUIT = 0x07
    FLUSH = 0x08
    GETQ = 0x09
    NOOP = 0x0A
    VERSION = 0x0B
    GETK = 0x0C
    GETKQ = 0x0D
    APPEND = 0x0E
    PREPEND = 0x0F
    STAT = 0x10
    SETQ = 0x11
    ADDQ = 0x12
    REPLACEQ = 0x13
    DELETEQ = 0x14
    INCREMENTQ = 0x15
    DECREMENTQ = 0x16
    QUITQ = 0x17
    FLUSHQ = 0x18
    APPENDQ = 0x19
    PREPENDQ = 0x1A
    TOUCH = 0x1C
    GAT = 0x1D
    GATQ = 0x1E
    GATK = 0x23
    GATKQ = 0x24


def request(opcode: int, key: bytes = b"", extras: bytes = b"", value: bytes = b"") -> bytes:
    """Encode a binary request."""
    size = len(extras) + len(key) + len(value)
    header = HEADER.pack(REQUEST, opcode, len(key), len(extras), 0, 0, size, 0, 0)
    return b"".join((header, extras, key, value))

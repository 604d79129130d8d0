"""The parsers, on input that no client would send."""

import random
import secrets
import time
import tracemalloc

import pytest

from kvm_mrc.pool.memcached.cache import Cache
from kvm_mrc.pool.memcached.session import Session
from kvm_mrc.pool.memcached.wire import (
    HEADER,
    MOST_VALUE_BYTES,
    REQUEST,
    HangUpError,
    Opcode,
    Status,
    request,
)

SEGMENT_BYTES = 2 << 20
STORES = b"set add replace append prepend cas ms".split()
COMMANDS = b"""get gets gat gats delete incr decr touch flush_all version verbosity
    mg mg md ma mn me""".split()
WORDS = [
    *b"k j 0 0 0 1 1 2 -1 -0 +1 1_0 1e3 noreply 2592001 4294967295 4294967296".split(),
    *b"v q k t l b I x u N9 T-1 R5 C1 E7 MA MD ME J3 D2 F1 O1 aw==".split(),
    *(b"", b"\0", b"\xff", b"\r", b"%d" % (2**64 - 1), b"%d" % 2**64, b"9" * 300),
]


def talk(space, chunks):
    """Return all the replies, and whether the server hung up."""
    session, replies = Session(Cache(space, lambda: 0)), []
    try:
        for chunk in chunks:
            for reply in session.feed(bytes(chunk)):
                replies.append(reply)
    except HangUpError as last:
        return b"".join([*replies, last.reply]), True
    return b"".join(replies), False


@pytest.fixture
def small(make_store):
    return make_store(SEGMENT_BYTES)


def text_noise(rng):
    # A storage command of any form mostly ends the session, so those are rare.
    command = rng.choice(STORES if rng.random() < 0.02 else COMMANDS)
    key = rng.choice([b"k", rng.choice(WORDS)])
    line = b" ".join([command, key, *rng.choices(WORDS, k=rng.randrange(6))])
    meta_set = b"ms k 1 %b\r\n5\r\n" % b" ".join(rng.choices(WORDS[18:-7], k=2))
    block = b"1\r\n" if command in STORES else b""
    return rng.choice([line + b"\r\n", line + b"\n" + block, meta_set, b"set k 0 0 1\r\n5\r\n"])


def binary_noise(rng):
    opcode = rng.choice([code for code in range(0x28) if code not in (Opcode.QUIT, Opcode.QUITQ)])
    extras = bytes(rng.choices([0, 0, 0, 1, 255], k=rng.choice([0, 0, 4, 8, 20, 3])))
    key = rng.choice([b"k", b"k", b"", b"k" * 251])
    packet = request(opcode, key, extras, rng.choice([b"", b"", *WORDS[:4]]))
    with_cas = packet[:16] + rng.randbytes(8) + packet[24:]
    return rng.choice([packet, packet, with_cas, request(Opcode.SET, b"k", bytes(8), b"5")])


@pytest.mark.parametrize("noise", [text_noise, binary_noise])
def test_fuzzed_input_gets_the_same_replies_however_it_is_split(make_store, monkeypatch, noise):
    monkeypatch.setattr(time, "time", lambda: 2e9)
    monkeypatch.setattr(secrets, "randbits", lambda _: 1000)
    hits = 0
    for seed in range(300):
        rng = random.Random(seed)
        data = bytearray(b"".join(noise(rng) for _ in range(80)))
        for _ in range(rng.choice([0, 0, 3, 20])):
            data[rng.randrange(len(data))] = rng.randrange(256)
        cuts = sorted(rng.choices(range(len(data)), k=200))
        pieces = [data[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]
        whole, split = make_store(a=1, bystander=1), make_store()
        whole.spaces["bystander"].put(b"k", b"untouched")
        assert talk(whole.spaces["a"], [data]) == talk(split.spaces["a"], pieces), seed
        assert whole.spaces["bystander"].peek(b"k").value == b"untouched"
        hits += whole.spaces["a"].hits
    assert hits > 50


BLOCK = b"\r\nflush_all\r\n"


@pytest.mark.parametrize(
    "line",
    [
        b"set %b 0 0 13" % (b"k" * 251),
        b"set k -1 0 13",
        b"set k 0 x 13",
        b"cas k 0 0 13 x",
        b"ms %b 13" % (b"k" * 251),
        b"ms k 13 !",
        b"ms k 13 T1 T2",
        b"ms k 13 Tx",
        b"ms k 13 MZ",
        b"ms not-base64 13 b",
        b"ms k 13 O" + b"o" * 33,
    ],
)
@pytest.mark.parametrize("piece", [1, 1000])
def test_a_refused_value_is_discarded_and_the_session_goes_on(small, line, piece):
    space, data = small.spaces["a"], b"%b\r\n%b\r\nmg kept\r\n" % (line, BLOCK)
    space.put(b"kept", b"1")
    reply, hung_up = talk(space, [data[at : at + piece] for at in range(0, len(data), piece)])
    assert reply.startswith(b"CLIENT_ERROR ")
    assert (reply.splitlines()[1:], hung_up) == ([b"HD"], False)


@pytest.mark.parametrize(
    "line",
    [
        b"set two words 0 0 13",
        b"set k 1 0 0 13",
        b"set k 0 13",
        b"set k 0 0 13 later",
        b"set k 0 0 13x",
        b"set k 0 0 -13",
        b"set k 0 0 1",
        b"set k x 0 1",
        b"set k 0 0 %d" % 2**31,
        b"set k 0 0 %d" % 2**70,
        b"set k 0 0 13" + b" " * 3000,
        b"ms k",
        b"ms k S13",
        b"ms two words 13",
        b"ms k 0 13",
        b"SET k 0 0 13",
        b"lop insert k 0 13",
        b"set\tk\t0\t0\t13",
        b"mset k S13",
        b"slabs k 0 0 13",
        b"put k",
    ],
)
def test_a_value_whose_length_is_in_doubt_ends_the_session(small, line):
    space = small.spaces["a"]
    space.put(b"kept", b"1")
    reply, hung_up = talk(space, [b"%b\r\n%b\r\n" % (line, BLOCK)])
    assert (reply.count(b"ERROR"), reply.count(b"\n"), hung_up) == (1, 1, True)
    assert space.get(b"kept")


def test_an_unknown_command_that_has_no_value_leaves_the_session_open(small):
    asked = b"config get cluster\r\nslabs reassign 1 2\r\n\r\nmn\r\n"
    assert talk(small.spaces["a"], [asked]) == (b"ERROR\r\n" * 3 + b"MN\r\n", False)


@pytest.mark.parametrize("line", [b"set k 0 0 %d\r\n", b"ms k %d\r\n"])
def test_a_huge_value_is_refused_at_once_and_discarded_as_it_comes(small, line):
    space, too_large = small.spaces["a"], b"SERVER_ERROR object too large for cache\r\n"
    assert talk(space, [line % (2**31 - 10)]) == (too_large, False)
    space.put(b"k", b"out of date")
    body = [b"version\r\n".rjust(1 << 16)] * 256
    assert talk(space, [line % 2**24, *body, b"\r\nget k\r\n"]) == (too_large + b"END\r\n", False)


def test_a_huge_packet_is_refused_at_once_and_discarded_as_it_comes(small):
    head = HEADER.pack(REQUEST, Opcode.SET, 1, 8, 0, 0, 9 + 2**24, 0, 0) + bytes(8) + b"k"
    refusal, hung_up = talk(small.spaces["a"], [head])
    assert (HEADER.unpack_from(refusal)[5], hung_up) == (Status.TOO_LARGE, False)
    reply, _ = talk(small.spaces["a"], [head, *[bytes(1 << 16)] * 256, request(Opcode.NOOP)])
    assert HEADER.unpack(reply.removeprefix(refusal))[1] == Opcode.NOOP


@pytest.mark.parametrize(
    "make",
    [
        lambda value: b"set k 0 0 %d\r\n%b\r\nget k\r\n" % (len(value), value),
        lambda value: b"ms k %d\r\n%b\r\nmg k v\r\n" % (len(value), value),
        lambda value: request(Opcode.SET, b"k", bytes(8), value) + request(Opcode.GET, b"k"),
    ],
)
def test_an_idle_session_keeps_nothing_of_its_last_value(small, make):
    data, session = make(bytes(MOST_VALUE_BYTES)), Session(Cache(small.spaces["a"], lambda: 0))
    tracemalloc.start()
    chunks = (data[at : at + 100_000] for at in range(0, len(data), 100_000))
    replied = sum(len(reply) for chunk in chunks for reply in session.feed(chunk))
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert replied > MOST_VALUE_BYTES
    assert held < 20_000


def test_meta_flags_that_depend_on_time(small):
    space = small.spaces["a"]
    talk(space, [b"ms k 1 T100\r\n1\r\n"])
    small.now = 30.5
    reply, _ = talk(
        space, [b"me k\r\nmg k t l h u\r\nmg k l h R70\r\nmg k l h R71\r\nmg k R71\r\n"]
    )
    debug, *lines = reply.splitlines()
    assert debug.startswith(b"ME k exp=70 la=30 cas=")
    assert lines == [b"HD t70 l30 h0", b"HD l30 h0", b"HD l0 h1 W", b"HD Z"]


def test_meta_flags_that_are_newer_than_debians_memcached(small):
    exchanges = [
        (b"ms k 2 E50 c\r\nab", b"HD c50"),
        (b"ms k 1 MA s\r\nc", b"HD s3"),
        (b"ms new 1 MA N60\r\nx", b"HD"),
        (b"mg new t v", b"VA 1 t60\r\nx"),
        (b"mg new O%d% k s v f", b"VA 1 O%d% knew s1 f0\r\nx"),
        (b"md k x I E60", b"HD"),
        (b"mg k s c", b"HD s0 c60 X W"),
        (b"ma n N0 J5 E70 c v", b"VA 1 c70\r\n5"),
        (b"mg none k O1", b"EN knone O1"),
    ]
    for asked, expected in exchanges:
        assert talk(small.spaces["a"], [asked + b"\r\n"]) == (expected + b"\r\n", False)


@pytest.mark.parametrize("count", [b"ma k", b"incr k 1"])
def test_counting_does_not_make_a_stale_number_fresh(small, count):
    reply, _ = talk(small.spaces["a"], [b"ms k 1\r\n5\r\nmd k I\r\nmg k\r\n%b\r\n" % count])
    assert b"HD X W" in reply
    assert talk(small.spaces["a"], [b"mg k v\r\n"])[0] == b"VA 1 Z X\r\n6\r\n"


@pytest.mark.parametrize(
    ("flags", "seen", "left"),
    [(b"T100 N30 t", 30, 30), (b"N30 T100 t", 100, 100), (b"T100 t N30", 100, 30)],
)
def test_the_later_of_two_ttls_wins_on_a_new_item(small, flags, seen, left):
    reply, _ = talk(small.spaces["a"], [b"mg k %b\r\nmg k t\r\nmg k T100 N30 t\r\n" % flags])
    assert reply.splitlines() == [b"HD t%d W" % seen, b"HD t%d Z" % left, b"HD t100 Z"]


def test_a_meta_get_that_touches_counts_as_a_touch_whether_it_hits_or_not(small):
    reply, _ = talk(small.spaces["a"], [b"mg k T5\r\nms k 1\r\n1\r\nmg k T5\r\nstats\r\n"])
    for counter in (b"get_hits 0", b"get_misses 0", b"touch_hits 1", b"touch_misses 1"):
        assert b"STAT " + counter in reply.splitlines()


def test_an_endless_line_ends_the_connection(small):
    endless = iter(lambda: b"get " * 4096, None)
    assert talk(small.spaces["a"], endless) == (b"CLIENT_ERROR line too long\r\n", True)


def test_appending_cannot_pass_the_limit(small):
    small.spaces["a"].put(b"k", bytes(MOST_VALUE_BYTES))
    assert talk(small.spaces["a"], [b"append k 0 0 1\r\nx\r\n"])[0] == b"NOT_STORED\r\n"


def test_counters_wrap_at_the_top_and_stop_at_zero(small):
    small.spaces["a"].put(b"noreply", b"%d" % (2**64 - 1))
    assert talk(small.spaces["a"], [b"incr noreply 3\r\ndecr noreply 9\r\ndelete noreply\r\n"]) == (
        b"2\r\n0\r\nDELETED\r\n",
        False,
    )


@pytest.mark.parametrize(("exptime", "life"), [(60, 60), (2_592_000,) * 2, (2_000_000_100, 100)])
def test_expiry_is_relative_up_to_thirty_days_and_then_a_unix_time(
    small, monkeypatch, exptime, life
):
    monkeypatch.setattr(time, "time", lambda: 2e9)
    space = small.spaces["a"]
    talk(space, [b"set k 0 %d 1\r\n1\r\nincr k 1\r\nappend k 0 0 1\r\n0\r\n" % exptime])
    small.now = life - 1
    assert space.peek(b"k").value == b"20"
    small.now = life
    assert space.get(b"k") is None

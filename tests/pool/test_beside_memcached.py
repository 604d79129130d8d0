"""The same random requests go to the pool and to Debian's memcached, and the replies must agree."""

import random
import re

import pytest

from kvm_mrc.pool.memcached.wire import HEADER, Opcode, request
from pool.servers import client_of, connect, exchange, running_memcached, running_pool

# What Prometheus's memcached_exporter reads of `stats`, less that of slabs, the LRU crawler,
# extstore and the proxy. Without `cmd_set` and the `cas_` counters it reports the server as down.
COMMAND_COUNTERS = """
    cmd_set cmd_flush cas_hits cas_misses cas_badval get_hits get_misses delete_hits
    delete_misses incr_hits incr_misses decr_hits decr_misses touch_hits touch_misses
"""
OTHER_MONITORED = """
    uptime time rusage_user rusage_system bytes limit_maxbytes curr_items total_items bytes_read
    bytes_written curr_connections total_connections rejected_connections conn_yields
    listen_disabled_num evictions reclaimed store_too_large store_no_memory accepting_conns
"""


@pytest.fixture
def servers():
    with running_pool({"a": {"connections": 7}}) as pool, running_memcached(16) as (peer, _):
        yield pool.socket("a"), peer


def random_commands(rng, count):
    """Yield well-formed commands whose replies depend on neither time nor cas tokens."""
    for _ in range(count):
        key, value = rng.choice([b"p", b"q", b"r"]), rng.choice([b"7", b"100", b"x y", b""])
        store = rng.choice(["set", "add", "replace", "append", "prepend"])
        extras = b"" if store.endswith("pend") else rng.randbytes(4) + bytes(4)
        count_extras = (3).to_bytes(8) + (9).to_bytes(8) + rng.choice([bytes(4), b"\xff" * 4])
        quiet = rng.choice(["", "Q"])
        yield rng.choice(
            [
                (
                    b"%b %b %d 0 %d\r\n%b\r\n"
                    % (store.encode(), key, len(extras), len(value), value),
                    request(Opcode[store.upper() + quiet], key, extras, value),
                ),
                (b"get %b q\r\n" % key, request(Opcode[rng.choice(["GET", "GETK"]) + quiet], key)),
                (b"gat 0 %b\r\n" % key, request(Opcode["GAT" + quiet], key, bytes(4))),
                (b"touch %b 0\r\n" % key, request(Opcode.TOUCH, key, bytes(4))),
                (b"incr %b 3\r\n" % key, request(Opcode["INCREMENT" + quiet], key, count_extras)),
                (b"delete %b\r\n" % key, request(Opcode["DELETE" + quiet], key)),
            ]
        )


def packets(data):
    """Yield what binary replies must agree on: not cas tokens, or the wording of errors."""
    while data:
        _, opcode, key_size, extras_size, _, status, size, _, _ = HEADER.unpack_from(data)
        body, data = data[HEADER.size :][:size], data[HEADER.size + size :]
        yield opcode, status, key_size, extras_size, b"" if status else body


def test_classic_and_binary_replies_agree(servers):
    lines, requests = zip(*random_commands(random.Random(2), 600), strict=True)
    text, binary = b"".join([*lines, b"quit\r\n"]), b"".join([*requests, request(Opcode.QUIT)])
    ours, theirs = ((exchange(to, text), list(packets(exchange(to, binary)))) for to in servers)
    assert ours == theirs


class MetaClient:
    """Hides what two servers cannot agree on: cas tokens, and the passing of a few seconds."""

    def __init__(self, address):
        self._link = connect(address)
        self._replies = self._link.makefile("rb")

    def ask(self, command):
        self._link.sendall(command + b"\r\nmn\r\n")
        return b"".join(iter(self._replies.readline, b"MN\r\n"))

    def run(self, key, command):
        """Run a command in which C= stands for the key's cas, and C< and C> for its neighbours."""
        found = re.search(rb"cas=(\d+)", self.ask(b"me " + key))
        cas = int(found[1]) if found else 5
        for sign, token in ((b"=", cas), (b"<", cas - 1), (b">", cas + 1)):
            command = command.replace(b" C" + sign, b" C%d" % token)
        reply = re.sub(rb" c[1-9]\d*", b" c", self.ask(command))
        return re.sub(rb" t(\d+)", lambda ttl: b" t%d" % round(int(ttl[1]), -3), reply)


def random_meta_command(rng):
    def some(flags):
        return [rng.choice(flag.split("|")) for flag in flags.split() if rng.random() < 0.3]

    name = rng.choice(["mg", "mg", "ms", "ms", "md", "ma"])
    key = "n" if name == "ma" else rng.choice(["p", "q", "cA=="])
    words = [name, key, *(["b"] if key == "cA==" else [])]
    if name == "mg":
        words += some("N5000 T0|T2000|T9000 R3500 c f h s t u v q Lhint")
    elif name == "ms":
        words[2:2] = ["2"]
        words += some("C=|C<|C> I F7 T2000|T9000 ME|MA|MP|MR|MS c q O1")
    elif name == "md":
        words += some("C=|C> I T2000 q O2")
    else:
        words += some("N5000 J5000000 D3 T2000 C=|C> MI|M+|MD|M- c t v")
        if "N5000" in words and "J5000000" not in words:
            words.append("J4000000")
    line = " ".join(words) + ("\r\nxy" if name == "ms" else "")
    return key.replace("cA==", "p").encode(), line.encode()


def test_meta_replies_agree(servers):
    rng, (ours, theirs), codes = random.Random(3), map(MetaClient, servers), set()
    # memcached's first cas is 1, and the one below that would mean none.
    theirs.ask(b"ms first 1\r\n1")
    for number in range(1500):
        key, command = random_meta_command(rng)
        if number % 100 == 0:
            key, command = b"n", b"md n"
        reply = ours.run(key, command)
        assert reply == theirs.run(key, command), (number, command)
        codes.update(reply.split(b"\r")[0].split())
    assert codes >= {b"VA", b"HD", b"EN", b"NS", b"EX", b"NF", b"W", b"X", b"Z"}


def test_stats_has_what_monitoring_reads_and_counts_as_memcached_does(servers):
    lines, _ = zip(*random_commands(random.Random(4), 300), strict=True)
    counters = []
    for address in servers:
        exchange(address, b"".join([*lines, b"flush_all\r\nquit\r\n"]))
        client = client_of(address)
        client.set("n", b"5")
        _, token = client.gets("n")
        assert [client.cas(key, b"5", token) for key in "nnz"] == [True, False, None]
        assert [client.decr(key, 1) for key in "nz"] == [4, None]
        stats = client.stats()
        counters.append({name: stats[name.encode()] for name in COMMAND_COUNTERS.split()})
        assert all(float(stats[name.encode()]) >= 0 for name in OTHER_MONITORED.split())
    assert counters[0] == counters[1]
    assert all(counters[0].values())
    assert client_of(servers[0]).stats("settings")[b"maxconns"] == 7
    assert exchange(servers[0], b"stats slabs\r\nstats items\r\nquit\r\n").count(b"END") == 2

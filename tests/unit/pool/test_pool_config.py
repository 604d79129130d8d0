"""pool.toml, and who it lets in."""

import os
import re
import socket
import struct
from pathlib import Path
from types import SimpleNamespace

import pytest

from kvm_mrc.errors import UserError
from kvm_mrc.pool.config import read_pool_config
from kvm_mrc.pool.listeners import endpoints_of, identify
from kvm_mrc.pool.settings import HOST_BYTES, PoolSettings, Tenant

SHIPPED = Path(__file__).parents[3] / "deploy/pool.toml"


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8"):
        (tmp_path / "pool.toml").write_bytes(text.encode(encoding))
        return read_pool_config(tmp_path / "pool.toml")

    return read_text


def test_the_shipped_file_has_no_tenant_and_its_examples_work(read):
    assert read_pool_config(SHIPPED) == PoolSettings()
    assert endpoints_of(PoolSettings()) == {}
    text = re.sub(r"^#(?! )", "", SHIPPED.read_text(), flags=re.M).replace("libvirt-qemu", "root")
    settings = read(text)
    assert settings == PoolSettings(settings.tenants, reserve=round(HOST_BYTES / 10))
    assert settings.weights == {"web": 100, "db-disk": 100, "local": 100}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_from_windows_reads_like_a_clean_one(read, encoding):
    settings = read('reserve = "1.5 GiB"\r\n[tenants."naïve"]\r\ncid = 3\r\n', encoding)
    assert settings == PoolSettings((Tenant("naïve", cid=3),), reserve=3 << 29)


@pytest.mark.parametrize(
    ("typed", "size"),
    [('"2G"', 2 << 30), ('"2 gib"', 2 << 30), ('"2GB"', 2 * 10**9), ("2147483648", 2 << 30)],
)
def test_sizes_take_the_spellings_of_every_other_file(read, typed, size):
    assert read(f"reserve = {typed}\nmax_size = {typed}") == PoolSettings((), size, size)


def test_a_number_may_be_in_quotes(read):
    (tenant,) = read('[tenants.a]\ncid = "3"\nweight = "50"\nsocket = "/a"\nuser = "64055"').tenants
    assert tenant == Tenant("a", cid=3, weight=50, socket="/a", user=64055)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 2", "version 2 is unknown"),
        ("reserve = ", "not valid TOML"),
        ("reserve = 512", "bad 'reserve'; it must be a size"),
        ('reserve = "1,5GiB"', "bad 'reserve'; it must be a size"),
        ('max_size = "101%"', "at most 100%"),
        ('metrics = ":9878"', "must have an IP address"),
        ("[tenant.a]", "did you mean 'tenants'"),
        ("tenants = [1]", r"a \[tenants.NAME\] table"),
        ("[tenants.web.example.com]\ncid = 3", r'add quotes: \[tenants."web.example.com"\]'),
        ("max_size = 2GiB", 'add quotes: max_size = "2GiB"'),
        ("[tenants.a]", "no way to connect"),
        ("[tenants.a]\ncid = 2", "tenant 'a': bad 'cid'"),
        ("[tenants.a]\ncid = 3\nweight = true", "bad 'weight'"),
        ("[tenants.a]\ncid = 3\nwieght = 1", "did you mean 'weight'"),
        ("[tenants.a]\ncid = 3\nuser = 5", "applies only to a socket"),
        ('[tenants.a]\nsocket = "a.sock"', "absolute path"),
        ('[tenants.a]\nsocket = "/a"\nuser = "no such user"', "a user of this host"),
        ("[tenants.a]\ncid = 3\n[tenants.b]\ncid = 3", "tenant 'a' has the same cid"),
        ('[tenants.a]\nsocket = "/a"\n[tenants.b]\nsocket = "/./a"', "the same socket"),
        ('[tenants.a]\ncid = 3\n[tenants.b]\ncid = 4\ngroup = "a"', "is a tenant's name"),
        ('[tenants."naïve"]\ncid = 3', "bad name; it must be UTF-8"),
    ],
)
def test_a_mistake_is_named(read, text, message):
    with pytest.raises(UserError, match=message):
        read(text, "latin-1")


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("127.0.0.1:9000", "127.0.0.1:09000"),
        ("127.0.0.1:9000", "[127.0.0.1]:9000"),
        ("127.0.0.1:9000", "[::ffff:127.0.0.1]:9000"),
        ("[::1]:9000", "0:0::0001:9000"),
    ],
)
def test_two_spellings_of_an_address_are_one_address(read, one, other):
    assert read(f'tenants.a.listen = "{other}"').tenants[0].listen == one
    for first in ("tenants.a.listen", "metrics"):
        with pytest.raises(UserError, match="has the same listen"):
            read(f'{first} = "{one}"\ntenants.b.listen = "{other}"')


def test_a_guest_is_known_by_its_vsock_address():
    a, b = Tenant("a", cid=3), Tenant("b", cid=4)
    (tenants,) = endpoints_of(PoolSettings((a, b))).values()
    link = SimpleNamespace(family=socket.AF_VSOCK)
    assert [identify(tenants, link, (cid, 1024)) for cid in (3, 4, 5, 1)] == [a, b, None, None]


def test_a_socket_admits_only_root_and_its_user():
    tenant = Tenant("a", socket="/a", user=os.geteuid() + 1)

    def caller(uid):
        credentials = struct.pack("iII", 1, uid, uid)
        link = SimpleNamespace(family=socket.AF_UNIX, getsockopt=lambda *_: credentials)
        return identify({None: tenant}, link, "")

    assert [caller(uid) for uid in (0, tenant.user, tenant.user + 1)] == [tenant, tenant, None]

"""The addresses that the pool listens on, and which tenant a caller is."""

import os
import socket
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from kvm_mrc.base.address import clear_socket_path, split_address
from kvm_mrc.errors import UserError
from kvm_mrc.pool.settings import PoolSettings, Tenant

_BACKLOG = 1024
_ACCEPTS_IN_A_TURN = 128
_CREDENTIALS = struct.Struct("iII")


class Endpoint(NamedTuple):
    """A listening address, as `socket.bind` takes it."""

    family: socket.AddressFamily
    address: Any

    @classmethod
    def tcp(cls, listen: str) -> "Endpoint":
        """Return the endpoint at `host:port`."""
        host, port = split_address(listen)
        return cls(socket.AF_INET6 if ":" in host else socket.AF_INET, (host, port))

    def __str__(self) -> str:
        if self.family == socket.AF_VSOCK:
            return f"vsock port {self.address[1]}"
        return "{} port {}".format(*self.address) if self.is_tcp else str(self.address)

    @property
    def is_tcp(self) -> bool:
        """Whether this is an IP address."""
        return self.family in (socket.AF_INET, socket.AF_INET6)

    @contextmanager
    def binding(self) -> Iterator[None]:
        """Prepare for the block to bind this address, and explain its failure."""
        try:
            if self.family == socket.AF_UNIX:
                clear_socket_path(Path(self.address))
            yield
        except OSError as error:
            remedy = "stop what is using it, or choose an address that this user may have"
            if self.family == socket.AF_VSOCK:
                remedy = "run 'sudo modprobe vhost_vsock', or set another vsock_port"
            raise UserError(
                f"cannot listen on {self} ({error.strerror or error})", remedy
            ) from None

    def open(self) -> socket.socket:
        """Return a socket that listens here."""
        with self.binding(), socket.socket(self.family) as listener:
            if self.is_tcp:
                # Accepted sockets inherit these. Keepalive frees the slots of a guest that died.
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 60)
                listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            listener.bind(self.address)
            if self.family == socket.AF_UNIX:
                # The caller's user is checked instead, which needs no right to change owners.
                os.chmod(self.address, 0o666)
            listener.listen(_BACKLOG)
            return listener.dup()

    def remove(self) -> None:
        """Remove what `open` left in the file system."""
        if self.family == socket.AF_UNIX:
            Path(self.address).unlink(missing_ok=True)


def endpoints_of(settings: PoolSettings) -> dict[Endpoint, dict[int | None, Tenant]]:
    """Return who may call at each endpoint: by CID for vsock, and else under None."""
    endpoints: dict[Endpoint, dict[int | None, Tenant]] = {}
    vsock = Endpoint(socket.AF_VSOCK, (socket.VMADDR_CID_ANY, settings.vsock_port))
    for tenant in settings.tenants:
        if tenant.cid:
            endpoints.setdefault(vsock, {})[tenant.cid] = tenant
        if tenant.socket:
            endpoints[Endpoint(socket.AF_UNIX, tenant.socket)] = {None: tenant}
        if tenant.listen:
            endpoints[Endpoint.tcp(tenant.listen)] = {None: tenant}
    return endpoints


class Acceptor:
    """A listener's task: it passes each caller to `admit`, with its tenant if it has one."""

    def __init__(
        self,
        listener: socket.socket,
        tenants: dict[int | None, Tenant],
        admit: Callable[[Tenant | None, socket.socket], None],
    ) -> None:
        self._listener, self._tenants, self._admit = listener, tenants, admit
        self._accepted = 0

    def __call__(self, deadline: float) -> bool:
        # Callers that never stop coming must still leave the queue's other sockets a turn.
        while self._accepted < _ACCEPTS_IN_A_TURN:
            try:
                link, peer = self._listener.accept()
            except OSError:
                break
            self._accepted += 1
            self._admit(identify(self._tenants, link, peer), link)
            if time.monotonic() >= deadline:
                return True
        self._accepted = 0
        return False


def identify(tenants: dict[int | None, Tenant], link: socket.socket, peer: Any) -> Tenant | None:
    """Return the caller's tenant, going only by what the host's kernel says of it."""
    if link.family == socket.AF_VSOCK:
        return tenants.get(peer[0])
    tenant = tenants[None]
    if link.family == socket.AF_UNIX:
        credentials = link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        if _CREDENTIALS.unpack(credentials)[1] not in (0, os.geteuid(), tenant.user):
            return None
    return tenant

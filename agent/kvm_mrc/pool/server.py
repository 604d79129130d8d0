"""Admits tenants' clients to their key spaces."""

import resource
import socket
from contextlib import ExitStack, suppress
from dataclasses import replace

from kvm_mrc.errors import UserError
from kvm_mrc.pool.connection import Connection
from kvm_mrc.pool.listeners import Acceptor, Endpoint, endpoints_of
from kvm_mrc.pool.memcached.cache import Cache
from kvm_mrc.pool.scheduler import RunQueue, Scheduler
from kvm_mrc.pool.settings import DEFAULT_WEIGHT, PoolSettings, Tenant
from kvm_mrc.pool.store.store import Store
from kvm_mrc.pool.vsock_owners import VsockOwners

_OWN_DESCRIPTORS = 128


class _Clients:
    """One tenant's connections."""

    def __init__(self, cache: Cache) -> None:
        self.cache = cache
        self.connections: set[Connection] = set()
        self.queue = RunQueue(self._charge)

    def _charge(self, cpu_seconds: float) -> None:
        self.cache.cpu_seconds += cpu_seconds


class Server:
    """Listens for the tenants of the settings that it was last given."""

    def __init__(self, store: Store, scheduler: Scheduler) -> None:
        self._store, self._scheduler = store, scheduler
        self._listeners: dict[Endpoint, tuple[socket.socket, RunQueue]] = {}
        self._clients: dict[Tenant, _Clients] = {}
        self._vsock_owners = VsockOwners()
        # Guests share one listener, so it cannot run on any one tenant's time.
        self._vsock_queue = RunQueue(lambda _: None)
        self._vsock_queue.weight = DEFAULT_WEIGHT
        scheduler.add(self._vsock_queue)
        self.caches: dict[str, Cache] = {}
        self.refused = 0

    def configure(self, settings: PoolSettings) -> None:
        """Take on new settings, or raise UserError and change nothing."""
        endpoints = endpoints_of(settings)
        _allow_descriptors(len(endpoints) + sum(t.connections + 1 for t in settings.tenants))
        links = {}
        with ExitStack() as undo:
            for endpoint in endpoints.keys() - self._listeners.keys():
                links[endpoint] = undo.enter_context(endpoint.open())
                undo.callback(endpoint.remove)
            undo.pop_all()
        for endpoint, (link, queue) in self._listeners.items():
            queue.remove(link)
            if endpoint in endpoints:
                links[endpoint] = link
            else:
                link.close()
                endpoint.remove()

        self._set_tenants(settings)
        self._listeners = {}
        for endpoint, link in links.items():
            owner = endpoints[endpoint].get(None)
            queue = self._clients[_identity(owner)].queue if owner else self._vsock_queue
            queue.add(link, Acceptor(link, endpoints[endpoint], self._admit))
            self._listeners[endpoint] = link, queue

    def close(self) -> None:
        """Stop listening, and hang up on everyone."""
        self.configure(PoolSettings())

    def _set_tenants(self, settings: PoolSettings) -> None:
        tenants = {_identity(tenant): tenant for tenant in settings.tenants}
        for departed in self._clients.keys() - tenants.keys():
            clients = self._clients.pop(departed)
            for connection in list(clients.connections):
                connection.close()
            self._scheduler.close(clients.queue)
        # Keys stay only with a tenant that stays. A name alone does not inherit them.
        kept = {identity.space: clients.cache for identity, clients in self._clients.items()}
        self._store.set_weights(settings.weights, renewed=settings.weights.keys() - kept.keys())
        self.caches = {
            name: kept.get(name) or Cache(space, self._store.room_bytes)
            for name, space in self._store.spaces.items()
        }
        for cache in self.caches.values():
            cache.counts["max_connections"] = 0
        for identity, tenant in tenants.items():
            if identity not in self._clients:
                self._clients[identity] = _Clients(self.caches[tenant.space])
                self._scheduler.add(self._clients[identity].queue)
            clients = self._clients[identity]
            clients.queue.weight = tenant.weight
            clients.cache.counts["max_connections"] += tenant.connections

    def _admit(self, tenant: Tenant | None, link: socket.socket) -> None:
        if tenant is None:
            return self._refuse(link, b"you are not a tenant of this pool")
        clients = self._clients[_identity(tenant)]
        alone_on_vsock = link.family == socket.AF_VSOCK and not tenant.group
        if alone_on_vsock and tenant.cid and self._vsock_owners.changed(tenant.cid):
            clients.cache.space.flush()
        if len(connections := clients.connections) >= tenant.connections:
            clients.cache.counts["rejected_connections"] += 1
            return self._refuse(link, b"too many connections")
        return connections.add(Connection(link, clients.cache, clients.queue, connections.remove))

    def _refuse(self, link: socket.socket, reason: bytes) -> None:
        self.refused += 1
        with link, suppress(OSError):
            link.send(b"SERVER_ERROR %b\r\n" % reason, socket.MSG_DONTWAIT)


def _identity(tenant: Tenant) -> Tenant:
    """Leave out what can change without a doubt about who the tenant's clients are."""
    return replace(tenant, weight=0, connections=0)


def _allow_descriptors(count: int) -> None:
    """Make sure that no tenant can use up the descriptors that another may need."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    if count + _OWN_DESCRIPTORS > most:
        raise UserError(
            f"the tenants need {count + _OWN_DESCRIPTORS} open files, and the limit is {most}",
            "lower their 'connections', or raise LimitNOFILE",
        )
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

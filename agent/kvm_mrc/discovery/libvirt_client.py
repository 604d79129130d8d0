"""The one way to libvirt: its bindings, its connections and its errors."""

from collections.abc import Callable
from typing import Any, TypeVar

from kvm_mrc.errors import UserError

_Result = TypeVar("_Result")


class LibvirtError(Exception):
    """libvirt cannot be reached, or has refused a call."""


class LibvirtClient:
    """Connects when it has to, so there is nothing to restore when libvirtd restarts.

    `api` is the bindings' module, for its constants. Any thread may make a call.
    """

    def __init__(self, uri: str, *, writable: bool) -> None:
        try:
            import libvirt
        except ImportError:
            raise UserError(
                "libvirt's Python bindings are missing",
                'install python3-libvirt, or do without libvirt by setting libvirt_uri = "none"',
            ) from None
        # By default libvirt prints each error as well as raising it.
        libvirt.registerErrorHandler(lambda *_: None, None)
        self.api, self.uri = libvirt, uri
        self._open = libvirt.open if writable else libvirt.openReadOnly
        # libvirtd takes five calls at a time from a client, so a hung one keeps its connection.
        self._idle: list[Any] = []

    def call(self, action: Callable[[Any], _Result]) -> _Result:
        """Return what `action` does with a connection that nothing else is using."""
        connection = None
        try:
            try:
                connection = self._idle.pop()
            except IndexError:
                connection = self._open(self.uri)
            return action(connection)
        except self.api.libvirtError as error:
            raise LibvirtError(str(error)) from None
        finally:
            if connection is not None and connection.isAlive() == 1:
                self._idle.append(connection)

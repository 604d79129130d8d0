"""Ends the export at once when it is told to stop.

nbdkit would wait for its clients to leave, and answer them ESHUTDOWN meanwhile, which QEMU gives to
the guest as an I/O error. A connection that closes makes QEMU reconnect and repeat its requests.
Every write that was acknowledged is already the kernel's.
"""

import os
import signal
import threading
from collections.abc import Callable

_SIGNALS = (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM)


def exit_on_signals(clean_up: Callable[[], None]) -> None:
    """Take these signals over from nbdkit. Call this on its main thread."""
    # That thread stays in nbdkit's code, so Python's handlers never run. Its wake-up pipe works.
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    signal.set_wakeup_fd(writer)
    for number in _SIGNALS:
        signal.signal(number, lambda *_: None)
        signal.siginterrupt(number, False)

    def wait() -> None:
        os.read(reader, 1)
        try:
            clean_up()
        finally:
            os._exit(0)

    threading.Thread(target=wait, name="stop", daemon=True).start()

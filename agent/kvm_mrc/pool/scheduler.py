"""Divides the pool's one thread between tenants, by weighted fair queueing.

Each tenant has a run queue with its own epoll, and the scheduler watches those. So the choice of
who is next costs the same however many connections a tenant keeps busy. asyncio would cost more
for each request than the request's own work.
"""

import os
import select
import socket
from collections import deque
from collections.abc import Callable
from operator import attrgetter
from time import monotonic, thread_time

# A newcomer waits for the slice under way. Longer slices cost less, so a lone tenant gets those.
_SLICE_SECONDS = 30e-6
_LONE_SLICE_SECONDS = 300e-6
_LONE_AFTER_SECONDS = 2
# How much of the time that a tenant left unused it may still claim.
_CREDIT_SECONDS = 500e-6
# Waking an idle CPU costs more than a request. So, like KVM's halt polling, stay awake this long
# for the next request, but only if the last one came as soon.
_SPIN_SECONDS = 200e-6

# Works until about the given time, and returns True to go on at its queue's next slice.
Task = Callable[[float], bool]


class RunQueue:
    """Gives the ready sockets of one tenant a turn each. `charge` hears of the CPU time used."""

    def __init__(self, charge: Callable[[float], None]) -> None:
        self.epoll = select.epoll()
        self.charge = charge
        self.weight = 1
        # The CPU time used, over the weight.
        self.virtual_time = 0.0
        self._tasks: dict[int, Task] = {}
        self._ready: deque[int] = deque()

    def add(self, link: socket.socket, task: Task) -> None:
        """Watch a socket for input."""
        link.setblocking(False)
        self.epoll.register(link, select.EPOLLIN)
        self._tasks[link.fileno()] = task

    def watch(self, link: socket.socket, *, writing: bool) -> None:
        """Watch a socket for room to write instead, or for input again."""
        self.epoll.modify(link, select.EPOLLOUT if writing else select.EPOLLIN)

    def remove(self, link: socket.socket) -> None:
        """Stop watching a socket."""
        del self._tasks[link.fileno()]
        self.epoll.unregister(link)

    def run(self, deadline: float) -> bool:
        """Run tasks until about `deadline`, and say whether any is left."""
        ready = self._ready
        if not ready:
            ready.extend([descriptor for descriptor, _ in self.epoll.poll(0)])
        while ready:
            task = self._tasks.get(ready[0])
            if task and task(deadline):
                break
            ready.popleft()
            if monotonic() >= deadline:
                break
        return bool(ready)


_virtual_time = attrgetter("virtual_time")


class Scheduler:
    """Gives the next slice to the ready queue that has had the least time for its weight."""

    def __init__(self) -> None:
        self._epoll = select.epoll()
        self._queues: dict[int, RunQueue] = {}
        self._runnable: set[RunQueue] = set()
        self._virtual_time = 0.0
        self._last: RunQueue | None = None
        self._shared_until = 0.0
        self._spins = False

    def add(self, queue: RunQueue) -> None:
        """Start to serve a queue."""
        self._queues[queue.epoll.fileno()] = queue
        self._epoll.register(queue.epoll, select.EPOLLIN)

    def close(self, queue: RunQueue) -> None:
        """Stop serving a queue that has no sockets left."""
        del self._queues[queue.epoll.fileno()]
        self._epoll.unregister(queue.epoll)
        self._runnable.discard(queue)
        queue.epoll.close()

    def run_slice(self, timeout: float) -> bool:
        """Run one slice, or return False if no socket is ready within `timeout`."""
        runnable = self._runnable
        for descriptor, _ in self._epoll.poll(0) if runnable else self._wait(timeout):
            if (queue := self._queues[descriptor]) not in runnable:
                earliest = self._virtual_time - _CREDIT_SECONDS / queue.weight
                if queue.virtual_time < earliest:
                    queue.virtual_time = earliest
                runnable.add(queue)
        if not runnable:
            return False
        queue = min(runnable, key=_virtual_time)
        if queue.virtual_time > self._virtual_time:
            self._virtual_time = queue.virtual_time
        # By the wall clock, a tenant would pay for the time that the kernel gave to others.
        before, now = thread_time(), monotonic()
        if queue is not self._last:
            self._last, self._shared_until = queue, now + _LONE_AFTER_SECONDS
        length = _SLICE_SECONDS if now < self._shared_until else _LONE_SLICE_SECONDS
        if not queue.run(now + length):
            runnable.discard(queue)
        used = thread_time() - before
        queue.virtual_time += used / queue.weight
        queue.charge(used)
        return True

    def _wait(self, timeout: float) -> list[tuple[int, int]]:
        events: list[tuple[int, int]] = []
        soon = monotonic() + _SPIN_SECONDS
        while self._spins and not (events := self._epoll.poll(0)) and monotonic() < soon:
            os.sched_yield()
        events = events or self._epoll.poll(timeout)
        self._spins = bool(events) and monotonic() < soon
        return events

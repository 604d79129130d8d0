"""The agent's thread for balloons. It reads them for advice, and moves them if told to."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from kvm_mrc.balance.balancer import Balancer, repeat
from kvm_mrc.balance.libvirt_balloons import LibvirtBalloons
from kvm_mrc.balance.lock import sole_balancer
from kvm_mrc.balance.monitor import HostMonitor
from kvm_mrc.balance.reading import BalloonError
from kvm_mrc.discovery.finder import is_wanted
from kvm_mrc.errors import UserError
from kvm_mrc.export.board import Board
from kvm_mrc.settings import Settings
from kvm_mrc.text import printable

# Without balancing there is no hurry, so on a large host VMs take turns.
_READS_PER_PERIOD = 32

log = logging.getLogger(__name__)


class _Rounds:
    def __init__(self, board: Board) -> None:
        self._board = board
        self._mode = ""
        self._balancer: Balancer | None = None
        self._writer: LibvirtBalloons | None = None
        self._refused: set[tuple[str, int]] = set()
        self.lock = ExitStack()

    def run_round(self) -> float:
        settings = self._board.settings
        if settings.libvirt_uri == "none" and settings.balance == "off":
            return settings.period
        try:
            balancer = self._balancer_for(settings.balance)
            if settings.balance == "off":
                balancer.monitors.read_some(_READS_PER_PERIOD)
            else:
                balancer.run_round(self._board.snapshot, settings)
            if settings.guest_statistics == "on" and settings.balance != "apply":
                self._turn_on_statistics(balancer.monitors, settings)
        except UserError:
            self._board.balloons = {}
            # Discovery has already reported a libvirt that is away.
            if settings.balance != "off":
                raise
            return settings.period
        monitors = balancer.monitors.by_uuid
        self._board.balloons = {uuid: monitor.balloon() for uuid, monitor in monitors.items()}
        return settings.period if settings.balance == "off" else balancer.round_seconds

    def _turn_on_statistics(self, monitors: HostMonitor, settings: Settings) -> None:
        self._writer = self._writer or LibvirtBalloons(settings.libvirt_uri, writable=True)
        vms = [monitor.reading for monitor in monitors.by_uuid.values()]
        self._refused &= {(vm.uuid, vm.run) for vm in vms}
        period = math.ceil(settings.period)
        for vm in vms:
            if vm.statistics_period or not vm.has_balloon or not is_wanted(vm.name, settings):
                continue
            try:
                self._writer.turn_on_statistics(vm, period)
            except BalloonError as error:
                if (vm.uuid, vm.run) not in self._refused:
                    self._refused.add((vm.uuid, vm.run))
                    log.warning("%s", printable(f"{vm.name}: statistics stay off for now: {error}"))
            else:
                monitors.by_uuid[vm.uuid].reading = replace(vm, statistics_period=period)

    def _balancer_for(self, mode: str) -> Balancer:
        if self._balancer is None or mode != self._mode:
            self._balancer = None
            self.lock.close()
            balloons = LibvirtBalloons(self._board.settings.libvirt_uri, writable=mode == "apply")
            if mode == "apply":
                self.lock.enter_context(sole_balancer())
            self._mode, self._balancer = mode, Balancer(balloons, apply=mode == "apply")
        return self._balancer


@contextmanager
def watching_balloons(board: Board) -> Iterator[None]:
    """Follow `board.settings` and keep `board.balloons` current, for the length of a block."""
    rounds, stop = _Rounds(board), threading.Event()

    def run() -> None:
        with rounds.lock:
            repeat(rounds.run_round, stop.wait)

    threading.Thread(target=run, name="balloons", daemon=True).start()
    try:
        yield
    finally:
        stop.set()

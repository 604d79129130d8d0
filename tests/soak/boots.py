"""Boot the lab many times running, and count the boots that hung and were made again."""

import argparse
import os
import statistics
import sys
import time

from lab import LabError, boot_host
from lab.emulator import CPU_0_IS_FENCED


def boot(with_guest: bool) -> tuple[float, int]:
    """Return the seconds until a host was ready, and how many boots hung before it."""
    started = time.monotonic()
    with boot_host() as host:
        seconds = time.monotonic() - started
        if with_guest:
            host.start_guest("g", 256).destroy()
        host.run(f"test -c /dev/kvm && test -x /usr/bin/kvm-mrc && {CPU_0_IS_FENCED}")
        if warnings := host.kernel_warnings():
            raise LabError("the host's kernel warned:\n" + "\n".join(warnings))
        return seconds, host.hung_boots


def main() -> int:
    """Stop at the first host that does not come up."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=30, help="hosts to boot (default: 30)")
    parser.add_argument(
        "--guest-every", type=int, default=5, metavar="N", help="boot a guest on every Nth host"
    )
    options = parser.parse_args()
    if min(options.count, options.guest_every) < 1:
        parser.error("--count and --guest-every must be at least 1")
    times, hangs = [], 0
    for number in range(1, options.count + 1):
        try:
            seconds, hung = boot(with_guest=number % options.guest_every == 0)
        except LabError as error:
            print(f"boot {number} FAILED: {error}")
            return 1
        times.append(seconds)
        hangs += hung
        load = os.getloadavg()[0]
        print(f"boot {number}: {seconds:.0f} s, {hung} hung, load {load:.1f}", flush=True)
    print(
        f"{options.count} hosts came up, in a median of {statistics.median(times):.0f} s and at "
        f"most {max(times):.0f} s; {hangs} boots hung and were made again"
    )
    return 0


if __name__ == "__main__":
    sys.exit(main())

"""Options shared by the commands that boot a host."""

import argparse
from contextlib import AbstractContextManager

from lab.boot import boot_host
from lab.host import Host
from lab.kernel import ALL_SERIES, SERIES


def add_kernel_argument(parser: argparse.ArgumentParser) -> None:
    """Add the option that chooses among Debian's kernels."""
    parser.add_argument(
        "--kernel", choices=ALL_SERIES, default=SERIES, help=f"Linux series (default: {SERIES})"
    )


def add_host_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that `host_from` reads."""
    parser.add_argument(
        "--memory", type=int, default=4096, metavar="MiB", help="the host's RAM (default: 4096)"
    )
    parser.add_argument(
        "--mmu", choices=("tdp", "shadow"), default="tdp", help="KVM's MMU (default: tdp)"
    )
    add_kernel_argument(parser)
    parser.add_argument("--stock", action="store_true", help="load Debian's own KVM modules")
    parser.add_argument(
        "--thp",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="the host's transparent huge pages",
    )


def host_from(args: argparse.Namespace) -> AbstractContextManager[Host]:
    """Boot the host that the options describe."""
    return boot_host(
        args.memory, kernel=args.kernel, mmu=args.mmu, patched=not args.stock, thp=args.thp
    )

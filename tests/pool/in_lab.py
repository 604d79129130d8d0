"""The pool's real unit on a lab host."""

import re
import shlex

from lab.host import CHECKOUT_INSIDE

UNIT = "kvm-mrc-pool"
LOCAL = "/run/kvm-mrc-pool/local.sock"

# Stores so many megabytes, sends some commands, and prints the replies.
CLIENT = """
import socket, sys
link = socket.socket(socket.AF_UNIX)
link.connect(sys.argv[1])
for number in range(20 * int(sys.argv[3])):
    link.sendall(b"set %d 0 0 50000 noreply\\r\\n%b\\r\\n" % (number, bytes(50000)))
link.sendall(sys.argv[2].encode())
link.shutdown(socket.SHUT_WR)
sys.stdout.write(link.makefile().read())
""".strip()


def configure_pool(lab, verb, settings):
    """Write these settings and a tenant on `LOCAL`, then start or reload the pool."""
    config = f'{settings}\ntenants.local.socket = "{LOCAL}"\n'
    lab.run(
        f"cp -n {CHECKOUT_INSIDE}/deploy/{UNIT}.service /etc/systemd/system\n"
        f"mkdir -p /etc/kvm-mrc; printf %s {shlex.quote(config)} >/etc/kvm-mrc/pool.toml\n"
        f"systemctl {verb} {UNIT} || {{ journalctl -n 30 -u {UNIT}; exit 1; }}"
    )


def from_host(lab, text="", megabytes=0):
    return lab.run(["python3", "-S", "-c", CLIENT, LOCAL, text, str(megabytes)]).stdout.split()


def metrics(lab):
    """Return the pool's metrics of one moment, by their names less the prefix."""
    text = lab.run("curl -sSf http://127.0.0.1:9878/metrics").stdout
    return {name: float(n) for name, n in re.findall(r"^kvm_mrc_pool_(\S+) (\S+)$", text, re.M)}


def metric(lab, name):
    return metrics(lab)[name]


def oom_kills(lab):
    return re.findall(r"Killed process (\d+)", lab.run("dmesg").stdout)

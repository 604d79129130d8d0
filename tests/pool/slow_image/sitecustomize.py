"""With this directory on PYTHONPATH, an export's image takes 10 ms a read, and 0.1 s a MiB."""

import os
import time

_pread = os.pread


def _slow_pread(descriptor, count, offset):
    time.sleep(0.01 + 0.1 * count / (1 << 20))
    return _pread(descriptor, count, offset)


os.pread = _slow_pread

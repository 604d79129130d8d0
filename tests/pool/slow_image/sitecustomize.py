"""With this directory on PYTHONPATH, an export's image takes 10 ms over each read."""

import os
import time

_pread = os.pread


def _slow_pread(*arguments):
    time.sleep(0.01)
    return _pread(*arguments)


os.pread = _slow_pread

"""Times and spans in words, in this machine's time zone."""

import time

_UNITS = (("day", 86_400, 2), ("hour", 3600, 2), ("minute", 60, 2), ("second", 1, 0))


def format_time(unix_time: float, pattern: str = "%a %-d %b %H:%M") -> str:
    """Render a time to the minute."""
    return time.strftime(pattern, time.localtime(min(max(unix_time, 0), 1e11)))


def format_span(seconds: float) -> str:
    """Render a span in whole units, such as `14 days` or `30 hours`."""
    name, length, _ = next(unit for unit in _UNITS if max(seconds, 0) >= unit[1] * unit[2])
    count = round(seconds / length)
    return f"{count} {name}{'s' * (count != 1)}"

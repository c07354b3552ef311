"""Telling that two clients share one id. Many brokers just hang up on the older one, and never say why."""

from collections import deque
from time import monotonic

ADVICE = "another agent connected with the same device id or login. Give each its own --device and user"
_TIMES = 3
_SECONDS = 90.0  # two clients that both back off for the longest still evict each other this often


class Evictions:
    """A broker that is restarting is away for a while. One that evicts us lets us straight back in, every time."""

    def __init__(self) -> None:
        self._times: deque[float] = deque(maxlen=_TIMES)

    def hung_up(self) -> None:
        self._times.append(monotonic())

    def away(self) -> None:
        self._times.clear()

    @property
    def suspected(self) -> bool:
        times = tuple(self._times)
        return len(times) == _TIMES and monotonic() - times[0] < 2 * _SECONDS and monotonic() - times[-1] < _SECONDS

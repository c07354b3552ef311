"""Finding out what a broker takes on one topic. Most have limits that they do not declare, and just hang up."""

from time import monotonic

LARGEST_MESSAGE = 120_000  # bytes; brokers in the cloud take 128 KiB
_SMALL_EXTRA = 4000  # bytes
_MEMORY = 3600.0  # seconds after which a limit is put to the test again
_PAUSE = 300.0  # the same, when nothing has helped


class Allowance:
    """A message that fails twice in a row is cut by half each time, and then sent without the retain flag.

    An `extra`, which must not cost the alarms many reconnections, gets one try in a small form and is then given up.
    """

    def __init__(self, *, extra: bool) -> None:
        self._extra = extra
        self._forget()

    def _forget(self) -> None:
        self.room, self.retains = LARGEST_MESSAGE, True
        self.failures = 0  # in a row
        self.exhausted = False  # nothing has helped
        self._until = float("inf")

    def age(self) -> None:
        if monotonic() > self._until:
            self._forget()

    def succeeded(self) -> None:
        self.failures, self.exhausted = 0, False

    def failed(self, size: int, *, retained: bool) -> None:
        self.failures += 1
        self._until = monotonic() + _MEMORY
        if self._extra:
            self.room, self.exhausted = _SMALL_EXTRA, self.failures > 1
        elif self.failures < 2 or self.exhausted:
            return
        elif size <= self.room:
            self.room = size // 2
        else:  # that was its shortest form, so size is not the trouble
            self.room, self.retains, self.exhausted = LARGEST_MESSAGE, not retained, not retained
            if self.exhausted:
                self._until = monotonic() + _PAUSE

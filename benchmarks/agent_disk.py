"""A real, small file system that can be filled up or made read-only, for the agent's benchmarks and tests.

It is mounted in a private namespace, so it needs no privileges where Linux allows those, and leaves nothing behind.
"""

import shlex
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import Self

from edge.errors import InputError

NO_DISK = "this needs Linux, with util-linux's unshare and user namespaces allowed"


class SmallDisk:
    """`path` is its root. It hides the empty folder `place`, for those who go through `path`."""

    def __init__(self, place: Path, megabytes: int = 1) -> None:
        place.mkdir(exist_ok=True)
        self._place = shlex.quote(str(place.resolve()))
        pipe = subprocess.PIPE
        self._shell = subprocess.Popen(["unshare", "--map-root-user", "--mount", "sh"], stdin=pipe, stdout=pipe)
        self.path = Path(f"/proc/{self._shell.pid}/root{place.resolve()}")
        self._run(f"mount -t tmpfs -o size={megabytes}m small {self._place}")

    def fill(self) -> None:
        with suppress(OSError), (self.path / "ballast").open("ab", buffering=0) as ballast:
            while True:
                ballast.write(bytes(1 << 16))

    def make_room(self) -> None:
        (self.path / "ballast").unlink(missing_ok=True)

    def make_read_only(self) -> None:
        self._run(f"mount --bind -o ro {self._place} {self._place}")

    def make_writable(self) -> None:
        self._run(f"umount --lazy {self._place}")

    def _run(self, command: str) -> None:
        shell = self._shell
        with suppress(BrokenPipeError):
            if shell.stdin and shell.stdout:
                shell.stdin.write(f"{command} >&2; echo $?\n".encode())
                shell.stdin.flush()
                if shell.stdout.readline() == b"0\n":
                    return
        raise InputError(f"{NO_DISK}.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._shell.communicate()

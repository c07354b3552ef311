"""The socket in the state folder, through which the command line reaches a running agent."""

import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Thread

from edge.errors import InputError
from edge.text import Payload, decode, encode

STATUS = b"status"
HAS_SOCKETS = hasattr(socket, "AF_UNIX")  # Windows has none
_NAME = "control"
_LONGEST_PATH = 100  # the kernel's limit on a socket's path, with a margin
_TIMEOUT = 60.0


@contextmanager
def _address(folder: Path) -> Iterator[str]:
    if len(os.fsencode(folder / _NAME)) <= _LONGEST_PATH:
        yield str(folder / _NAME)
        return
    handle = os.open(folder, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{handle}/{_NAME}"
    finally:
        os.close(handle)


class ControlServer:
    """Answers one line with one line. Only the folder's owner, and root, can connect."""

    def __init__(self, folder: Path, answer: Callable[[bytes], Payload]) -> None:
        self._path, self._answer = folder / _NAME, answer
        self._path.unlink(missing_ok=True)  # we hold the lock, so it is a dead agent's
        self._socket = socket.socket(socket.AF_UNIX)
        try:
            with _address(folder) as address:
                self._socket.bind(address)
            self._path.chmod(0o600)
            self._file = self._path.stat()
        except OSError:
            self._socket.close()
            raise
        self._socket.listen()
        Thread(target=self._serve, name="control", daemon=True).start()

    @property
    def reachable(self) -> bool:
        """Whether the socket's file is still there."""
        try:
            return os.path.samestat(self._file, self._path.stat())
        except OSError:
            return False

    def close(self) -> None:
        with suppress(OSError):
            if self.reachable:
                self._path.unlink()
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()

    def _serve(self) -> None:
        while True:
            try:
                connection, _ = self._socket.accept()
            except OSError:
                return
            with connection, suppress(OSError), connection.makefile("rb") as lines:
                connection.settimeout(5)
                connection.sendall(encode(self._answer(lines.readline(1 << 16).strip())) + b"\n")


def ask_agent(folder: Path, request: bytes) -> Payload:
    """Send `request` to the agent that holds `folder`, and return its answer."""
    if not HAS_SOCKETS:
        raise InputError("on this system the command line cannot reach an agent. Use its MQTT topics.")
    try:
        with socket.socket(socket.AF_UNIX) as connection, _address(folder) as address:
            connection.settimeout(_TIMEOUT)
            connection.connect(address)
            connection.sendall(request + b"\n")
            with connection.makefile("rb") as lines:
                answer = decode(lines.readline())
    except PermissionError:
        raise InputError(f"you may not use {folder}. Run this as the agent's user, or with sudo.") from None
    except (OSError, ValueError):
        raise InputError(f"no agent answers in {folder}. Give the --config or --state that it runs with.") from None
    if "error" in answer:
        raise InputError(answer["error"])
    return answer

"""The argument parser of every command."""

from argparse import ArgumentParser
from typing import Any, NoReturn

from edge import __version__
from edge.errors import InputError


class Parser(ArgumentParser):
    """Reports a wrong flag like any other mistake. Flags are not abbreviated, so that a new one breaks no script."""

    def __init__(self, prog: str, description: str | None = None, **options: Any) -> None:
        super().__init__(prog, description=description, allow_abbrev=False, **options)

    def add_version(self) -> None:
        self.add_argument("--version", action="version", version=f"plantwatch {__version__}")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")

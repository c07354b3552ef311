"""A table of settings, checked without a library: on a gateway every import costs memory."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Self, get_args

from edge.errors import InputError, suggest

_KINDS = {str: "text in quotes", Path: "a path in quotes", bool: "true or false", int: "a whole number"}
_KINDS |= {float: "a number", dict: "a table"}


class Section:
    """A table of settings. Its annotations are the keys, and its class attributes their defaults."""

    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}

    @classmethod
    def parse(cls, table: Mapping[str, Any], where: str = "", folder: Path = Path()) -> Self:
        """Check `table`. Messages put `where` before a key and never quote a value, which could be a secret."""
        kinds = {key: kind for base in cls.__mro__[-3::-1] for key, kind in vars(base)["__annotations__"].items()}
        section = cls()
        for key, kind in kinds.items():
            if kind is dict or getattr(kind, "__origin__", None) is dict:
                kinds[key] = dict
                setattr(section, key, {})
            elif isinstance(kind, type) and issubclass(kind, Section):
                setattr(section, key, kind.parse({}))
        for key, value in table.items():
            if key not in kinds:
                raise InputError(f"{where}{key} is an unknown key. {suggest(key, kinds)}")
            kind = (get_args(kinds[key]) or (kinds[key],))[0]
            setattr(section, key, cls._convert(key, value, kind, where, folder))
        return section

    @classmethod
    def _convert(cls, key: str, value: Any, kind: Any, where: str, folder: Path) -> Any:
        if issubclass(kind, Endpoint) and isinstance(value, str):
            value = {"url": value}
        if issubclass(kind, Section) and isinstance(value, dict):
            return kind.parse(value, f"{where}{key}.", folder)
        if kind is Path and isinstance(value, str) and value and "\0" not in value:
            return folder / os.path.expanduser(value)  # noqa: PTH111 (Path's raises for an unknown user)
        if type(value) is not kind and (kind, type(value)) != (float, int):
            raise InputError(f"{where}{key} must be {_KINDS.get(kind, 'a table')}.")
        if kind in (int, float):
            low, high = cls.ranges.get(key, (-1e300, 1e300))
            if not low <= value <= high:
                raise InputError(f"{where}{key} must be between {low:g} and {high:g}.")
        return value


class Endpoint(Section):
    """A server, and how to prove who we are to it."""

    url: str | None = None
    username: str | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    lenient_certificates: bool = False

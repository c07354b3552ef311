"""Device budgets: how much flash, RAM and arithmetic a model may take."""

from dataclasses import dataclass
from pathlib import Path

import configs
from edge.errors import InputError, suggest
from edge.tomlfile import read_toml

DEFAULT_TARGET = "raspberry-pi"
_DEVICES = Path(configs.__file__).parent / "devices"
_LIMITS = ("flash_bytes", "ram_bytes", "operations")
_KINDS = ("gateway", "firmware")


@dataclass(frozen=True, slots=True)
class Budget:
    """On `firmware` the limits cover the core and the pack; on a `gateway`, the whole agent."""

    name: str
    kind: str
    flash_bytes: int
    ram_bytes: int
    operations: int  # for one sample


def built_in_targets() -> list[str]:
    return sorted(path.stem for path in _DEVICES.glob("*.toml"))


def load_budget(target: str = DEFAULT_TARGET) -> Budget:
    """The built-in budget called `target`, or the one in the TOML file at that path."""
    path = _DEVICES / f"{target}.toml" if target in built_in_targets() else Path(target)
    if not path.is_file():
        raise InputError(f"{target!r} is neither a built-in target nor a file. {suggest(target, built_in_targets())}")
    values = read_toml(path)
    for key in values:
        if key not in ("kind", *_LIMITS):
            raise InputError(f"{path}: unknown key {key!r}. {suggest(key, ('kind', *_LIMITS))}")
    values = {"kind": "firmware", "operations": 1_000_000, **values}
    if values["kind"] not in _KINDS:
        raise InputError(f'{path}: kind must be "gateway" or "firmware".')
    for key in _LIMITS:
        if type(values.get(key)) is not int or values[key] <= 0:
            raise InputError(f"{path}: {key} must be a whole number above 0.")
    return Budget(path.stem, **values)

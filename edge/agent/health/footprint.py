"""What the agent takes of its device, measured: RAM, flash and time."""

import os
import sys
from array import array
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from pathlib import Path

from edge.pack import Pack
from edge.pack.budget import DEFAULT_TARGET, Budget, built_in_targets, load_budget
from edge.text import Payload

_RUNTIMES = ("numpy", "onnxruntime", "ai_edge_litert", "tflite_runtime")
_PACKAGES = ("edge", "configs", "paho.mqtt", "pymodbus", "asyncua", "cryptography", *_RUNTIMES)
_LATENCIES = 1024


class Latency:
    """The times that the latest samples took."""

    def __init__(self) -> None:
        self._seconds = array("f")
        self._count = 0

    def add(self, seconds: float) -> None:
        if self._count < _LATENCIES:
            self._seconds.append(seconds)
        else:
            self._seconds[self._count % _LATENCIES] = seconds
        self._count += 1

    def report(self) -> Payload:
        ordered = sorted(self._seconds)
        shares = {"median_us": 0.5, "p99_us": 0.99, "max_us": 1.0}
        return {
            key: round(1e6 * ordered[round(share * (len(ordered) - 1))], 1) if ordered else None
            for key, share in shares.items()
        }


def measure_ram() -> Payload:
    """The resident set, now and at its peak."""
    try:
        lines = Path("/proc/self/status").read_bytes().splitlines()
        sizes = {line[:5]: int(line.split()[1]) << 10 for line in lines if line.startswith((b"VmRSS", b"VmHWM"))}
        return {"current_bytes": sizes[b"VmRSS"], "peak_bytes": sizes[b"VmHWM"]}
    except (OSError, KeyError):
        peak = 0  # on Windows, which has neither way to tell
        with suppress(ImportError):
            import resource

            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss << (0 if sys.platform == "darwin" else 10)
        return {"current_bytes": peak, "peak_bytes": peak}


def measure_flash(pack_bytes: int, state: Path | None) -> Payload:
    """The code is plantwatch's gateway part and the libraries that it has loaded, without Python itself."""
    code = sum(_package_bytes(name) for name in _PACKAGES if name in sys.modules)
    parts = {"pack_bytes": pack_bytes, "state_bytes": _folder_bytes(str(state)) if state else 0, "code_bytes": code}
    return {**parts, "total_bytes": sum(parts.values())}


@cache
def _package_bytes(name: str) -> int:
    return sum(map(_folder_bytes, sys.modules[name].__path__))


def _folder_bytes(folder: str) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):
                total += Path(parent, name).lstat().st_size
    return total


def budget_of(pack: Pack) -> Budget | None:
    """The budget that the pack was made for. A pack's text never chooses a file to read."""
    with suppress(TypeError):
        budget = Budget(**pack.about.get("budget", {}))
        if all(type(limit) is int and limit > 0 for limit in (budget.flash_bytes, budget.ram_bytes, budget.operations)):
            return budget
    target = pack.about.get("target", DEFAULT_TARGET)
    return load_budget(target) if target in built_in_targets() else None


def budget_report(budget: Budget, ram_bytes: int, flash_bytes: int, operations: int, *, measured: bool) -> Payload:
    limits = asdict(budget)
    used = {"ram_bytes": ram_bytes, "flash_bytes": flash_bytes, "operations": operations}
    return {
        "target": str(budget.name),
        "measured": measured,
        "within": all(amount <= limits[key] for key, amount in used.items()),
        **{key: {"used": amount, "limit": limits[key]} for key, amount in used.items()},
    }


def estimated_use(pack: Pack, budget: Budget) -> Payload:
    """The use that the pack's own figures predict."""
    from edge.pack.cost import pack_cost

    cost = pack_cost(pack, budget.kind)
    return budget_report(budget, cost.ram_bytes, cost.flash_bytes, cost.operations, measured=False)

"""Building driver.c with the core, and talking to it."""

import io
import struct
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from export.to_c import CORE
from firmware_sim.emulator import BOARD, result_type

WARNINGS = "-std=c99 -pedantic -Wall -Wextra -Wshadow -Wconversion -Wdouble-promotion -Werror".split()  # noqa: SIM905
OK, WRONG_KIND, TOO_NEW, TRUNCATED, BAD_CHECKSUM, MALFORMED, _, _, OTHER_MODEL, SELF_TEST_FAILED = range(10)


@dataclass
class Answer:
    opened: int
    self_test: int = 0
    loaded: int = 0
    arena: int = 0
    results: np.ndarray | None = None
    state: bytes = b""


def build_driver(folder, compiler, *options):
    program = folder / "driver"
    sources = [Path(__file__).with_suffix(".c"), *sorted(CORE.glob("*.c"))]
    subprocess.run([compiler, *WARNINGS, *options, "-I", CORE, "-I", BOARD, *sources, "-lm", "-o", program], check=True)
    return program


def run_jobs(command, jobs):
    """The answers to `jobs`, each the bytes of a pack, of samples and of a state; and the instruction set."""
    request = b"".join(struct.pack("<3I", *map(len, job)) + b"".join(job) for job in jobs)
    done = subprocess.run(command, input=request, capture_output=True, timeout=600)
    assert done.returncode == 0, done.stderr.decode()
    output = io.BytesIO(done.stdout)

    def numbers(count):
        return map(int, struct.unpack(f"<{count}d", output.read(8 * count)))

    def answer():
        (opened,) = numbers(1)
        if opened != OK:
            return Answer(opened)
        self_test, loaded, tags, rows, arena = numbers(5)
        results = np.frombuffer(output.read(rows * result_type(tags).itemsize), result_type(tags))
        return Answer(opened, self_test, loaded, arena, results, output.read(*numbers(1)))

    return [answer() for _ in jobs], done.stderr.decode()

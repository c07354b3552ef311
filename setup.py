"""Builds the C core. Everything else is in pyproject.toml."""

import os
from pathlib import Path

from setuptools import Extension, setup

CORE = Path("edge/core")
POSIX = os.name == "posix"
# No -march: wider instructions are chosen at run time, so a wheel runs on any processor of its family.
FLAGS = ["-std=c99", "-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden"]

setup(
    ext_modules=[
        Extension(
            "edge.engines._core",
            sources=["edge/engines/_core.c", *sorted(path.as_posix() for path in CORE.glob("*.c"))],
            depends=sorted(path.as_posix() for path in CORE.glob("*.h")),
            include_dirs=[CORE.as_posix()],
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            py_limited_api=True,
            extra_compile_args=FLAGS if POSIX else [],
            libraries=["m"] if POSIX else [],
            optional=True,  # without a compiler the package still installs, and uses the NumPy engine
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)

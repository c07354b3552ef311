"""Marks for tests that need more than Python packages."""

from importlib.util import find_spec
from shutil import which

import pytest

needs_core = pytest.mark.skipif(
    not find_spec("edge.engines._core"), reason="the core is not built: apt install gcc python3-dev, and install again"
)


def needs(*programs, packages):
    missing = [program for program in programs if not which(program)]
    return pytest.mark.skipif(bool(missing), reason=f"no {' or '.join(missing)}: apt install {packages}")


needs_emulator = needs(
    "arm-none-eabi-gcc", "qemu-system-arm", packages="gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm"
)

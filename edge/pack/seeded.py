"""The counter-based generator that every engine shares, so that random layers need no storage.

A seeded matrix is made of 32-bit words, `(cols + 3) // 4` to a row, numbered row by row. Each word gives four
signed bytes, lowest first.
"""

from typing import Any, TypeVar

_MASK = 0xFFFFFFFF
Counter = TypeVar("Counter", bound=Any)


def seeded_word(seed: int, counter: Counter) -> Counter:
    """Word number `counter` (an int, or an array of uint64): a Weyl step, then MurmurHash3's finalizer."""
    word = ((counter * 0x9E3779B9) & _MASK) ^ seed
    word = ((word ^ (word >> 16)) * 0x85EBCA6B) & _MASK
    word = ((word ^ (word >> 13)) * 0xC2B2AE35) & _MASK
    result: Counter = word ^ (word >> 16)
    return result

"""A pack as a folder of C that drops into a firmware project."""

import re
import struct
import zlib
from collections.abc import Sequence
from pathlib import Path

import edge
from edge.atomic import write_atomically
from edge.errors import InputError
from edge.pack import Pack, check_pack, encode_for_core
from edge.pack.cost import arena_bytes, state_bytes

CORE = Path(edge.__file__).parent / "core"
_EXAMPLE = Path(__file__).parent / "example.c"
_WORDS_A_LINE = 8
_LAST_LATIN = "\u024f"


def write_c(pack: Pack, folder: Path) -> None:
    """Write the core, the model and an example into `folder`. Other files there are left alone."""
    check_pack(pack)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and the C sources need a folder. Choose another name.")
    content = encode_for_core(pack)
    files = {path.name: path.read_bytes() for path in sorted(CORE.glob("*.[ch]"))}
    files["example/main.c"] = _EXAMPLE.read_bytes()
    files["plantwatch_model.h"] = _header(pack, len(content)).encode()
    files["plantwatch_model.c"] = _source(content).encode("ascii")
    (folder / "example").mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        write_atomically(folder / name, text)


def tag_identifiers(names: Sequence[str]) -> list[str]:
    """A C name for each tag, whatever its place. Where ASCII would not tell it from another, its CRC-32 is added."""
    words = _words(names)
    # Only the latter have a double underscore, so they cannot clash with a plain one.
    return [
        f"PW_TAG_{word}"
        if word and words.count(word) == 1 and not any(c.isalpha() and c > _LAST_LATIN for c in name)
        else f"PW_TAG_{word}__X{zlib.crc32(name.encode()):08X}"
        for name, word in zip(names, words, strict=True)
    ]


def _words(names: Sequence[str]) -> list[str]:
    return [re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_").upper() for name in names]


def _tag_lines(names: Sequence[str]) -> tuple[str, str]:
    """The lines of the enum, and those that keep firmware compiling which names a tag by its place."""
    members, aliases, words = [], [], _words(names)
    for i, (name, word, identifier) in enumerate(zip(names, words, tag_identifiers(names), strict=True)):
        members.append(f"    {identifier} = {i},")
        if "__" in identifier:
            members[-1] += " /* " + re.sub(r"[^\w .,()-]", "_", name) + " */"
            aliases.append(f"#define PW_TAG_{word}{'' if word and words.count(word) == 1 else f'__{i}'} {identifier}\n")
    heading = "\n/* Older spellings. Avoid them: after retraining they may mean another tag. */\n" if aliases else ""
    return "\n".join(members), heading + "".join(aliases)


def _header(pack: Pack, size: int) -> str:
    tags, aliases = _tag_lines(pack.pipeline.names)
    return f"""\
/* Written by plantwatch pack. Compile every .c file in this folder; example/main.c shows the calls. */
#ifndef PLANTWATCH_MODEL_H
#define PLANTWATCH_MODEL_H

#include "plantwatch.h"

#define PW_MODEL_ID "{re.sub(r"[^A-Za-z0-9]", "_", pack.model_id)}"
#define PW_MODEL_TAGS {len(pack.pipeline.tags)}
#define PW_MODEL_WARM_UP {pack.pipeline.warm_up} /* samples that get no score after a start */
#define PW_MODEL_PACK_BYTES {size}
#define PW_MODEL_ARENA_BYTES {arena_bytes(pack)}
#define PW_MODEL_STATE_BYTES {state_bytes(pack)}

/* Each tag's place in a sample. pw_tag_name gives the full names. */
enum {{
{tags}
}};
{aliases}
#ifdef __cplusplus
extern "C" {{
#endif

extern const uint32_t pw_model_pack[PW_MODEL_PACK_BYTES / 4];

#ifdef __cplusplus
}}
#endif

#endif
"""


def _source(content: bytes) -> str:
    words = [f"0x{word:08X}," for (word,) in struct.iter_unpack("<I", content)]
    lines = "\n".join("    " + " ".join(words[i : i + _WORDS_A_LINE]) for i in range(0, len(words), _WORDS_A_LINE))
    return f"""\
/* Written by plantwatch pack: the pack, as words so that it is aligned. */
#include "plantwatch_model.h"

const uint32_t pw_model_pack[PW_MODEL_PACK_BYTES / 4] = {{
{lines}
}};
"""

"""The names that firmware knows the tags by."""

import subprocess
from dataclasses import replace

from export.to_c import tag_identifiers, write_c
from tests.edge.core.tools import needs
from tests.plants import small_pack

NAMES = ["FIT-101 */ ??/", "Давление 1", "Température\\", "温度", "Расход", "FIT 101"]


def test_a_name_does_not_depend_on_the_tags_place():
    names = tag_identifiers(NAMES)
    assert tag_identifiers(NAMES[::-1]) == names[::-1]
    assert len(set(names)) == len(NAMES)
    assert names[2] == "PW_TAG_TEMP_RATURE"


def test_a_name_in_another_script_does_not_depend_on_the_other_tags():
    assert tag_identifiers(["Давление 1"])[0] == tag_identifiers(["Расход 1", "Давление 1"])[1]


@needs("gcc", packages="gcc")
def test_firmware_compiles_with_the_names_and_with_those_of_the_first_release(tmp_path):
    pack = small_pack()
    tags = tuple(replace(tag, name=name) for tag, name in zip(pack.pipeline.tags, NAMES, strict=True))
    write_c(replace(pack, pipeline=replace(pack.pipeline, tags=tags)), tmp_path)
    released = [f"PW_TAG_{word}" for word in ("FIT_101__0", "1", "TEMP_RATURE", "__3", "__4", "FIT_101__5")]
    lines = ['#include "plantwatch_model.h"']
    for names in (released, tag_identifiers(NAMES)):
        lines += [f'_Static_assert({name} == {i}, "");' for i, name in enumerate(names)]
    (tmp_path / "use.c").write_text("\n".join(lines) + "\n")
    subprocess.run(["gcc", "-std=c11", "-Wall", "-Werror", "-fsyntax-only", "use.c"], cwd=tmp_path, check=True)
    assert "/* Давление 1 */" in (tmp_path / "plantwatch_model.h").read_text(encoding="utf-8")

"""The C folder, and the command that runs it on the emulator."""

import csv
import io
import json
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from edge.errors import InputError
from edge.pack import encode_pack
from edge.pack.cost import pack_cost
from export.to_c import write_c
from firmware_sim.__main__ import main
from firmware_sim.emulator import OPTIONS, PROCESSOR, emulate
from host import score
from tests.edge.core.driver import WARNINGS
from tests.edge.core.tools import needs, needs_emulator
from tests.plants import small_pack, small_plant, with_step, write_csv

AWKWARD = ['FIT-101 */ "x" ??/', "fit 101", "Température\\", "温度", "", "FIT 101 x"]


def faulty_plant():
    table = with_step(small_plant(300, seed=1), 2, 100, 160, 8)
    table.values[40:50, 1] = np.nan
    table.times[220:] += np.timedelta64(1, "h")
    return table


@pytest.fixture
def files(tmp_path):
    (tmp_path / "model.pack").write_bytes(encode_pack(small_pack()))
    return [str(tmp_path / "model.pack"), str(write_csv(faulty_plant(), tmp_path / "plant.csv"))]


@needs("gcc", packages="gcc")
def test_the_example_builds_as_it_says_and_names_the_tag(tmp_path):
    pack = small_pack()
    tags = tuple(replace(tag, name=name) for tag, name in zip(pack.pipeline.tags, AWKWARD, strict=True))
    write_c(replace(pack, pipeline=replace(pack.pipeline, tags=tags)), tmp_path)
    line = next(line for line in (tmp_path / "example/main.c").read_text().splitlines() if " cc " in line)
    np.savetxt(tmp_path / "samples.txt", faulty_plant().values, delimiter=",")
    command = line.lstrip(" *").replace("cc ", f"gcc -O1 -DPW_SCALAR {' '.join(WARNINGS)} ")
    printed = subprocess.check_output(command, shell=True, cwd=tmp_path, encoding="utf-8").splitlines()
    assert printed[0].startswith("alarm raised")
    assert printed[1].startswith(f"  {AWKWARD[2]} is ")
    assert printed[-1].startswith("alarm cleared")


@needs_emulator
def test_the_core_needs_no_allocator_and_has_no_variables_of_its_own(tmp_path):
    write_c(small_pack(), tmp_path)
    sources = sorted(path.name for path in tmp_path.glob("*.c"))
    link = ["arm-none-eabi-gcc", *PROCESSOR, *OPTIONS, *WARNINGS, "-r", "-nostdlib", *sources, "-o", "core.o"]
    subprocess.run(link, cwd=tmp_path, check=True)
    symbols = [line.split()[-2:] for line in subprocess.getoutput(f"arm-none-eabi-nm {tmp_path}/core.o").splitlines()]
    needed = {name for kind, name in symbols if kind == "U" and not name.startswith("__aeabi_")}
    assert {"exp", "log"} <= needed <= {"exp", "log", "sqrtf", "memcmp", "memcpy", "memmove", "memset"}
    assert not [name for kind, name in symbols if kind in "bBdDC"]


def test_a_file_in_the_folders_place_is_refused(tmp_path):
    (tmp_path / "c").touch()
    with pytest.raises(InputError, match="is a file"):
        write_c(small_pack(), tmp_path / "c")


@needs_emulator
def test_the_command_prints_what_host_score_prints(files, capsys):
    tables = []
    for command in (main, score.main):
        assert command(files) == 0
        tables.append(list(csv.DictReader(io.StringIO(capsys.readouterr().out))))
    assert any(row["tags"].startswith("FIT103") for row in tables[0])
    assert tables[0][220]["score"] == ""
    for got, wanted in zip(*tables, strict=True):
        for column in ("score", "threshold"):
            assert float(got.pop(column) or 99) == pytest.approx(float(wanted.pop(column) or 99), abs=1e-3)
        assert got == wanted


@needs_emulator
def test_json_gives_the_figures_and_a_tight_target_fails(files, tmp_path, capsys):
    (tmp_path / "tiny.toml").write_text("flash_bytes = 9000\nram_bytes = 8000\n")
    assert main([*files, "--json", "--target", str(tmp_path / "tiny.toml")]) == 2
    printed = capsys.readouterr()
    figures, cost = json.loads(printed.out), pack_cost(small_pack(), "firmware")
    assert figures.pop("instructions_per_sample") > cost.operations
    assert figures == pytest.approx({"flash_bytes": cost.flash_bytes, "ram_bytes": cost.ram_bytes}, rel=0.1)
    assert f"does not fit tiny: it takes {figures['flash_bytes']:,} of 9,000 bytes" in printed.err


@needs_emulator
def test_a_failed_self_test_stops_the_firmware():
    with pytest.raises(InputError, match="the firmware stopped: self-test failed"):
        emulate(replace(small_pack(), self_test=(1e3,) * 4), faulty_plant().values)


def test_a_missing_toolchain_gets_its_install_line(files, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert main(files) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "apt install gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm" in line

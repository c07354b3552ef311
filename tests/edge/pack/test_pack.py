"""The pack file, as Python reads and writes it. test_core.py mutates it."""

from dataclasses import replace
from pathlib import Path

import pytest

from edge.engines import open_engine
from edge.engines.selftest import run_self_test
from edge.errors import InputError
from edge.pack import HEAD, MAGIC, VERSION, decode_pack, encode_pack, encoded_size, read_pack, with_head
from edge.pack.network import Op
from host.detectors.parts.graph import Graph
from tests.edge.core.tools import needs_core
from tests.edge.pack.random_packs import pack_around, random_pack

FIXTURE = Path(__file__).parents[2] / "fixtures" / "pack-v1.pack"


@pytest.mark.parametrize("seed", range(4))
def test_a_pack_comes_back_as_it_was_written(seed):
    pack = replace(random_pack(seed), about={"units": {"T": "°C"}}, attachments={"a.onnx": b"123", "empty": b""})
    content = encode_pack(pack)
    assert len(content) == encoded_size(pack)
    assert replace(decode_pack(content), self_test=pack.self_test) == pack


@pytest.mark.parametrize("engine", ["numpy", pytest.param("native", marks=needs_core)])
def test_a_pack_of_version_1_still_gives_its_scores(engine):
    pack = read_pack(FIXTURE)
    assert {node.op for network in pack.pipeline.networks for node in network} == set(Op)
    run_self_test(pack, open_engine(pack, engine))


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda good: b"", "is empty"),
        (lambda good: b"time,FIT101\n", "not a plantwatch pack"),
        (lambda good: good[:9], "truncated"),
        (lambda good: good[:-4], r"truncated: \d+ of \d+ bytes"),
        (lambda good: good + b"\n", "checksum"),
        (lambda good: good[:99] + bytes([good[99] ^ 4]) + good[100:], "checksum"),
        (lambda good: with_head(MAGIC, VERSION + 1, good[HEAD.size :]), "Upgrade plantwatch"),
        (lambda good: with_head(MAGIC, 1, good[HEAD.size : -8] + b"\3\0\0\0NaN\0"), "strict JSON"),
        (lambda good: with_head(MAGIC, 1, good[HEAD.size : -8] + b"\0\0\1\0" + b"[" * 65536), "strict JSON"),
    ],
)
def test_damage_is_named(damage, complaint, tmp_path):
    (tmp_path / "model.pack").write_bytes(damage(FIXTURE.read_bytes()))
    with pytest.raises(InputError, match=rf"model\.pack .*{complaint}"):
        read_pack(tmp_path / "model.pack")


def test_a_small_file_cannot_stand_for_gigabytes():
    value = Graph(1, 4096).input
    for seed in range(9):
        value = value.seeded_dense(seed, 4096, 1e-4)
    with pytest.raises(ValueError, match="too many weights"):
        encode_pack(pack_around(value.graph.finish(value)))

    window = Graph(60_000, 256).input
    pack = pack_around(window.graph.finish(window[-1]))
    row = Graph(1, 5 * 256 + 1).input
    five = replace(pack.pipeline, members=pack.pipeline.members * 5, fuse=row.graph.finish(row[:, :3]))
    with pytest.raises(ValueError, match="too much memory"):
        encode_pack(replace(pack, pipeline=five))

"""ONNX and TFLite files in their real runtimes, and the page that describes them."""

import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import onnx
import pytest
from ai_edge_litert import interpreter, schema_py_generated

from edge.engines import open_engine
from edge.engines.selftest import run_self_test
from edge.errors import InputError
from edge.pack import decode_pack, encode_pack
from edge.pack.network import Op
from export import to_onnx, to_tflite
from export.interface import describe_networks
from host.detectors.parts.graph import Graph
from tests.edge.pack.random_packs import dense, disagreement, pack_around, random_pack, random_stream

WRITERS = {"onnx": to_onnx.onnx_files, "tflite": to_tflite.tflite_files}
each_format = pytest.mark.parametrize("kind", WRITERS)


def attached(pack, kind):
    return decode_pack(encode_pack(replace(pack, attachments=WRITERS[kind](pack))))


@each_format
@pytest.mark.parametrize("seed", range(4))
def test_every_operation_gives_the_reference_verdicts(kind, seed):
    pack = attached(random_pack(seed), kind)
    engine, reference = open_engine(pack, kind), open_engine(pack, "numpy")
    assert engine.name == kind
    run_self_test(pack, engine)
    samples = random_stream(pack).tolist()
    assert disagreement([engine.step(x) for x in samples], [reference.step(x) for x in samples]) < 1e-4


@each_format
def test_networks_that_compute_nothing(kind):
    graph = Graph(1, 2)
    for value in (graph.input, graph.constant([1, 2]), graph.constant([1, 2]).exp()):
        assert len(WRITERS[kind](pack_around(graph.finish(value)))) == 2


@each_format
def test_int8_weights_take_a_byte_each(kind):
    graph = Graph(1, 200)
    network = graph.finish(dense(graph.input, 300, np.random.default_rng(0)))
    small, large = (WRITERS[kind](pack_around(network, int8))[f"member-1.{kind}"] for int8 in (True, False))
    assert 60_000 < len(small) < 66_000
    assert len(large) > 240_000


def test_onnx_files_declare_their_shapes():
    pack = random_pack(0)
    graph = onnx.load_from_string(to_onnx.onnx_files(pack)["member-1.onnx"]).graph
    ends = [(end.name, *(d.dim_value for d in end.type.tensor_type.shape.dim)) for end in (*graph.input, *graph.output)]
    member = pack.pipeline.members[0]
    assert ends == [("input", member.window, len(member.tags)), ("output", 1, member.outputs)]


def test_tflite_data_is_aligned_and_has_no_scales_by_channel():
    content = to_tflite.tflite_files(random_pack(0))["member-1.tflite"]
    model, start = schema_py_generated.Model.GetRootAs(content), np.frombuffer(content, np.uint8).ctypes.data
    offsets = [model.Buffers(i).DataAsNumpy().ctypes.data - start for i in range(1, model.BuffersLength())]
    assert {offset % 16 for offset in offsets} == {0}
    tensors = schema_py_generated.ModelT.InitFromObj(model).subgraphs[0].tensors
    assert {tuple(tensor.quantization.scale) for tensor in tensors if tensor.quantization} == {(1.0,)}


@pytest.mark.parametrize(("kind", "module", "wrong"), [("onnx", to_onnx, "Abs"), ("tflite", to_tflite, ("ABS", ""))])
def test_a_wrong_translation_is_refused(kind, module, wrong, monkeypatch):
    monkeypatch.setitem(module._PLAIN, Op.TANH, wrong)
    with pytest.raises(InputError, match=rf"member-1\.{kind} gives .* where the model gives"):
        WRITERS[kind](random_pack(0))


@each_format
def test_missing_and_broken_attachments_are_named(kind):
    pack = attached(random_pack(2), kind)
    with pytest.raises(InputError, match=f"no {kind} networks.*--{kind} DIR"):
        open_engine(replace(pack, attachments={}), kind)
    for content in (b"not a model", pack.attachments[f"member-1.{kind}"]):
        with pytest.raises(InputError, match=rf"^fuse\.{kind} does not run here[^\n]*$"):
            open_engine(replace(pack, attachments=pack.attachments | {f"fuse.{kind}": content}), kind)


@each_format
def test_a_missing_runtime_gets_its_install_line(kind, monkeypatch):
    pack = attached(random_pack(2), kind)
    for module in ("onnxruntime", "ai_edge_litert.interpreter", "tflite_runtime.interpreter"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{kind}\]"'):
        open_engine(pack, kind)


def test_tflite_runtime_stands_in_for_litert(monkeypatch):
    pack = attached(random_pack(2), "tflite")
    monkeypatch.setitem(sys.modules, "ai_edge_litert.interpreter", None)
    monkeypatch.setitem(sys.modules, "tflite_runtime.interpreter", SimpleNamespace(Interpreter=interpreter.Interpreter))
    run_self_test(pack, open_engine(pack, "tflite"))


def test_the_description_gives_shapes_and_keeps_names_as_text():
    pack = random_pack(0, tags=3)
    first, *others = pack.pipeline.tags
    tags = (replace(first, name="FT_1 <b>|[x](y)\n"), *others)
    page = describe_networks(replace(pack, pipeline=replace(pack.pipeline, tags=tags)))
    member = pack.pipeline.members[0]
    assert f"| member-1 | ({member.window}, {len(member.tags)}) | (1, {member.outputs}) |" in page
    assert f"| 0 | FT_1 &#60;b&#62;&#124;&#91;x&#93;(y)&#10; | {first.centre!r} | {first.scale!r} |" in page
    assert "| 4 to 6 | each tag's expected scaled value |" in page

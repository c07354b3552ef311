"""The core as a C program: on each processor, under sanitizers, and against damaged packs and states."""

import platform
import struct
from contextlib import nullcontext
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from edge.engines import open_engine
from edge.errors import InputError
from edge.pack import HEAD, MAGIC, VERSION, decode_pack, encode_pack, with_head
from edge.pack.cost import arena_bytes, state_bytes, watch_bytes
from edge.pack.network import Op
from edge.threshold.alarm import tags_at_fault
from firmware_sim.emulator import encode_samples
from tests.edge.core import driver
from tests.edge.core.driver import build_driver, run_jobs
from tests.edge.core.tools import needs
from tests.edge.pack.random_packs import disagreement, operation_packs, random_pack, random_stream
from tests.plants import FIXTURES, small_pack

needs_gcc = needs("gcc", packages="gcc")
needs_aarch64 = needs("aarch64-linux-gnu-gcc", "qemu-aarch64", packages="gcc-aarch64-linux-gnu qemu-user")
needs_armhf = needs("arm-linux-gnueabihf-gcc", "qemu-arm", packages="gcc-arm-linux-gnueabihf qemu-user")
SANITIZERS = ["-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
SANITIZERS += ["--param=asan-instrumentation-with-call-threshold=0"]  # the same checks, and a faster build
RESTART = 140
pytestmark = pytest.mark.xdist_group("core")


@pytest.fixture(scope="module")
def sanitized(tmp_path_factory):
    return [build_driver(tmp_path_factory.mktemp("sanitized"), "gcc", *SANITIZERS)]


@cache
def cases():
    """Packs, their streams, and the reference engine's results."""
    found = []
    for pack in (*map(random_pack, range(6)), small_pack("default"), *operation_packs()):
        samples = random_stream(pack, 200 if len(pack.pipeline.members[0].bands) > 1 else 12)
        engine, rows = open_engine(pack, "numpy"), []
        for number, sample in enumerate(samples.tolist()):
            if number == RESTART:
                engine.restart()
            rows.append([*engine.step(sample), *np.concatenate(engine.explain())])
        found.append((pack, samples, np.array(rows)))
    return found


def mutant(content, rng):
    """`content` with a few words changed to the kinds of value that break loaders, and its checksum repaired."""
    body = bytearray(content[HEAD.size :])
    words = np.frombuffer(bytes(body), "<u4")
    # Sizes, shapes and offsets are small numbers, or pairs of them; weights are not.
    telling = np.flatnonzero(words < 1 << 24)
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        at = int(rng.choice(telling) if rng.random() < 0.8 else rng.integers(len(words)))
        old = int(words[at])
        nearby = [old + 1, old - 1, old + 4, 2 * old, old + 0x10000, old - 0x10000, old ^ 1 << int(rng.integers(32))]
        extreme = [0, 1, 0xFFFF, 1 << 24, 1 << 30, 1 << 31, -1, -4, 0x7F800000, 0x7FC00000, 0x7FF00000]
        new = rng.choice([*nearby, *nearby, *extreme, int(rng.choice(words))])
        struct.pack_into("<I", body, 4 * at, int(new) % 2**32)
    return with_head(
        MAGIC, HEAD.unpack_from(content)[1], bytes(body[: rng.integers(len(body))] if rng.random() < 0.03 else body)
    )


@cache
def mutants():
    """Jobs for the driver, and the Python loader's pack or complaint for each."""
    rng, found = np.random.default_rng(0), []
    for pack in (*map(random_pack, (2, 7, 11)), small_pack("default", 3)):
        pack = replace(pack, attachments={"a": b"12345"})
        content, samples = encode_pack(pack), encode_samples(random_stream(pack)[60:76], [])
        for _ in range(700):
            changed = mutant(content, rng)
            try:
                outcome = decode_pack(changed)
            except InputError as error:
                outcome = error
            found.append(((changed, samples, b""), outcome))
    return found


def check_against_the_reference(command):
    jobs = [(encode_pack(pack), encode_samples(samples, [RESTART]), b"") for pack, samples, _ in cases()]
    answers, instruction_set = run_jobs(command, jobs)
    for (pack, _, wanted), answer in zip(cases(), answers, strict=True):
        assert (answer.opened, answer.self_test) == (driver.OK, driver.OK)
        assert (answer.arena, len(answer.state)) == (arena_bytes(pack), state_bytes(pack))
        got = answer.results
        columns = [got[name] for name in ("score", "threshold", "alarm", "drift", "blame", "expected")]
        assert disagreement(np.column_stack(columns), wanted) < 1e-4
        for row in got:
            assert [tag for tag in row["at_fault"] if tag >= 0] == [tag for tag, _ in tags_at_fault(row["blame"])]
    return instruction_set


def check_mutants(command, every=1):
    jobs, outcomes = zip(*mutants()[::every], strict=True)
    answers, _ = run_jobs(command, jobs)
    for outcome, answer in zip(outcomes, answers, strict=True):
        if not isinstance(outcome, InputError):
            assert answer.opened == driver.OK
        elif not isinstance(outcome.__cause__, UnicodeError) and "description" not in str(outcome):
            assert answer.opened == driver.MALFORMED, outcome  # the core reads no text
    assert 0.1 < np.mean([answer.opened == driver.OK for answer in answers]) < 0.6


@needs_gcc
def test_the_core_is_clean_under_sanitizers(sanitized):
    check_against_the_reference(sanitized)
    check_mutants(sanitized)


@needs_gcc
@pytest.mark.parametrize("option", ["-DPW_SCALAR", "-DPW_NO_DISPATCH"])
def test_the_kernels_for_lesser_processors(option, tmp_path):
    baseline = "sse2" if platform.machine() == "x86_64" else "neon"
    found = check_against_the_reference([build_driver(tmp_path, "gcc", "-O1", option)])
    assert found == ("scalar" if option == "-DPW_SCALAR" else baseline)


@needs_aarch64
def test_aarch64(tmp_path):
    command = ["qemu-aarch64", build_driver(tmp_path, "aarch64-linux-gnu-gcc", "-O2", "-static")]
    assert check_against_the_reference(command) == "neon"
    check_mutants(command, every=6)


@needs_armhf
def test_armhf_with_and_without_neon(tmp_path):
    raspberry_pi_os = ["-marm", "-march=armv6", "-mfpu=vfp"]  # its compiler's defaults, the lowest in use
    program = build_driver(tmp_path, "arm-linux-gnueabihf-gcc", "-O2", "-static", *raspberry_pi_os)
    assert check_against_the_reference(["qemu-arm", "-cpu", "cortex-a7", program]) == "neon"
    assert check_against_the_reference(["qemu-arm", "-cpu", "cortex-a9,neon=off", program]) == "scalar"
    check_mutants(["qemu-arm", program], every=3)


def test_the_reference_engine_survives_the_mutants_that_load():
    packs = [outcome for _, outcome in mutants() if not isinstance(outcome, InputError)]
    for pack in packs[::8]:
        out = np.empty((30, pack.pipeline.fuse[-1].cols), np.float32)
        with np.errstate(all="ignore"):
            open_engine(pack, "numpy").trace(np.zeros((30, len(pack.pipeline.tags))), out)
        assert np.isfinite(out[:, 1:]).all()


@needs_gcc
def test_each_kind_of_damage_has_its_status(sanitized):
    pack = random_pack(0)
    good = encode_pack(pack)
    damaged = {
        b"": driver.TRUNCATED,
        good[:-4]: driver.TRUNCATED,
        b"PK\3\4" + good[4:]: driver.WRONG_KIND,
        with_head(MAGIC, VERSION + 1, good[HEAD.size :]): driver.TOO_NEW,
        good[:900] + bytes([good[900] ^ 1]) + good[901:]: driver.BAD_CHECKSUM,
        with_head(MAGIC, 1, good[HEAD.size :] + bytes(4)): driver.MALFORMED,
    }
    wrong_scores = encode_pack(replace(pack, self_test=(*pack.self_test[:3], pack.self_test[3] + 0.5)))
    (*answers, last), _ = run_jobs(sanitized, [(content, b"", b"") for content in (*damaged, wrong_scores)])
    assert [answer.opened for answer in answers] == list(damaged.values())
    assert last.self_test == driver.SELF_TEST_FAILED


@needs_gcc
def test_a_state_of_version_1_loads_whole(sanitized):
    pack, state = ((FIXTURES / name).read_bytes() for name in ("pack-v1.pack", "core-state-v1.state"))
    (fresh, resumed), _ = run_jobs(sanitized, [(pack, b"", b""), (pack, b"", state)])
    assert resumed.loaded == driver.OK
    assert resumed.state == state != fresh.state


@needs_gcc
def test_a_saved_state_carries_on_and_a_damaged_one_changes_nothing(sanitized):
    pack = random_pack(5, ops=[Op.DENSE])
    content, samples = encode_pack(pack), random_stream(pack, 400)
    parts = [encode_samples(samples, [300]), encode_samples(samples[:300], []), b""]
    (whole, first, fresh), _ = run_jobs(sanitized, [(content, part, b"") for part in parts])
    state = first.state
    assert state != fresh.state

    refused = {
        state[:-1]: driver.TRUNCATED,
        b"\xff" * len(state): driver.WRONG_KIND,
        state[:-1] + bytes([state[-1] ^ 1]): driver.BAD_CHECKSUM,
        with_head(b"PWST", 3, state[HEAD.size :]): driver.TOO_NEW,
        with_head(b"PWST", 1, b"?" + state[HEAD.size + 1 :]): driver.OTHER_MODEL,
        with_head(b"PWST", 1, state[HEAD.size : -4] + struct.pack("<f", 9)): driver.MALFORMED,
    }
    jobs = [(content, encode_samples(samples[300:], []), state), *((content, b"", bad) for bad in refused)]
    (second, *others), _ = run_jobs(sanitized, jobs)
    assert second.results.tobytes() == whole.results[300:].tobytes()
    assert [answer.loaded for answer in others] == list(refused.values())
    assert all(answer.state == fresh.state for answer in others)

    rng = np.random.default_rng(0)
    states = [with_head(b"PWST", 1, mutant(state, rng)[HEAD.size :]) for _ in range(200)]
    answers, _ = run_jobs(sanitized, [(content, parts[1], changed) for changed in states])
    assert {driver.OK, driver.MALFORMED} <= {answer.loaded for answer in answers}


@needs_gcc
def test_a_pack_and_a_state_of_version_2_load_whole(sanitized):
    pack, state = ((FIXTURES / name).read_bytes() for name in ("pack-v2.pack", "core-state-v2.state"))
    (fresh, resumed), _ = run_jobs(sanitized, [(pack, b"", b""), (pack, b"", state)])
    assert (fresh.self_test, resumed.loaded) == (driver.OK, driver.OK)
    assert resumed.state == state != fresh.state


@needs_gcc
def test_both_engines_refuse_the_same_damaged_limits_and_survive_the_rest(sanitized):
    content, state = ((FIXTURES / name).read_bytes() for name in ("pack-v2.pack", "core-state-v2.state"))
    pack, rng = decode_pack(content), np.random.default_rng(0)
    head, watch = state[HEAD.size : -watch_bytes(pack)], state[-watch_bytes(pack) :]
    changed = [mutant(with_head(b"PWST", 2, watch), rng)[HEAD.size :].ljust(len(watch), b"\0") for _ in range(400)]
    samples = encode_samples(random_stream(pack), [])
    answers, _ = run_jobs(sanitized, [(content, samples, with_head(b"PWST", 2, head + each)) for each in changed])
    assert {answer.loaded for answer in answers} == {driver.OK, driver.MALFORMED}
    reference = open_engine(pack, "numpy")
    for each, answer in zip(changed, answers, strict=True):
        with nullcontext() if answer.loaded == driver.OK else pytest.raises(ValueError, match="do not suit"):
            reference.load(replace(reference.save(), watch=each))

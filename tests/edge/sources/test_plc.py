"""Modbus and OPC UA, each against a real server on loopback."""

import asyncio
import struct
import threading
from contextlib import contextmanager

import pytest
from asyncua import Server, ua
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from asyncua.crypto.permission_rules import User, UserRole
from cryptography.x509.oid import ExtendedKeyUsageOID
from hypothesis import given, settings
from hypothesis import strategies as st
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from edge.config import Config
from edge.errors import InputError
from edge.sources import open_source
from edge.sources.inbox import Inbox
from edge.sources.registers import parse_point, plan_batches
from firmware_sim.plc import Scan
from tests.edge.agent.rig import quiet
from tests.edge.net.broker import free_port, wait_until


@pytest.fixture(scope="module")
def run():
    """Runs a coroutine on the servers' thread."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    yield lambda coroutine: asyncio.run_coroutine_threadsafe(coroutine, loop).result(120)
    loop.call_soon_threadsafe(loop.stop)
    thread.join()


@contextmanager
def polling(url, tags, **settings):
    inbox = Inbox()
    source = open_source(Config.parse({"source": {"url": url, "tags": tags, **settings}}), list(tags), 0.05, inbox)
    source.start()
    try:
        yield source, inbox
    finally:
        source.stop()


@pytest.mark.parametrize(
    ("order", "registers"),
    [("ABCD", [0x41FB, 0x77DA]), ("CDAB", [0x77DA, 0x41FB]), ("BADC", [0xFB41, 0xDA77]), ("DCBA", [0xDA77, 0xFB41])],
)
def test_all_four_byte_orders(order, registers):
    assert parse_point("t", 0, order).decode(registers) == pytest.approx(31.4335, abs=1e-4)


@pytest.mark.parametrize(
    "entry",
    ["40001", {}, {"address": 65_535}, {"adress": 1}, {"address": 1, "type": "real"}, {"address": 1, "bit": 16}],
)
def test_a_wrong_map_entry_names_its_tag(entry):
    with pytest.raises(InputError, match="FIT101"):
        parse_point("FIT101", entry, "ABCD")


ENTRY = st.fixed_dictionaries(
    {
        "address": st.integers(0, 400),
        "table": st.sampled_from(["holding", "coil"]),
        "type": st.sampled_from(["int16", "float32", "float64"]),
    }
)


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(st.lists(ENTRY, min_size=1, max_size=60))
def test_batches_cover_every_point_whole_and_within_the_protocol(entries):
    points = [parse_point("t", entry, "ABCD") for entry in entries]
    batches = plan_batches(points)
    assert sorted(i for batch in batches for i in batch.members) == list(range(len(points)))
    for batch in batches:
        assert batch.stop - batch.start <= (2000 if batch.table == "coil" else 125)
        for point in (points[i] for i in batch.members):
            assert point.table == batch.table and batch.start <= point.address <= batch.stop - point.width


def test_a_hundred_floats_take_two_requests():
    assert len(plan_batches([parse_point("t", 2 * i, "ABCD") for i in range(100)])) == 2


def test_modbus_reads_every_kind_of_point_only_reads_and_reconnects(run):
    port, functions = free_port(), set()

    async def note(function, *_):
        functions.add(function)

    def registers(address, values):
        return SimData(address, values=list(values), datatype=DataType.REGISTERS)

    async def start():
        bits = [SimData(0, values=[False, False, True, False] * 4, datatype=DataType.BITS)]
        holding = [registers(0, [0xDA77, 0xFB41, 0xFF9C, 0b100]), registers(10, [0x7FC0, 0])]  # with a hole at 4 to 9
        inputs = [registers(0, struct.unpack(">4H", struct.pack(">d", 1e100)))]
        server = ModbusTcpServer(SimDevice(7, (bits, bits, holding, inputs), action=note), address=("127.0.0.1", port))
        await server.serve_forever(background=True)
        return server

    tags = {
        "float": {"address": 0, "order": "dcba"},
        "scaled": {"address": 2, "type": "int16", "scale": 0.1, "offset": 5},
        "bit": {"address": 3, "bit": 2},
        "double": {"address": 0, "table": "input", "type": "float64"},
        "coil": {"address": 2, "table": "coil"},
        "discrete": {"address": 3, "table": "discrete"},
        "nan": 10,
        "nowhere": 500,
    }
    with polling(f"modbus://127.0.0.1:{port}/7", tags) as (source, inbox):
        assert "no connection" in wait_until(lambda: source.problem)
        for _ in range(2):
            server = run(start())
            sample = wait_until(inbox.take)
            assert list(sample.values[:6]) == pytest.approx([31.4335, -5, 1, 1e100, 1, 0], rel=1e-5)
            assert sample.flaws[6].cause == "invalid" and "no such address" in sample.flaws[7].detail
            run(server.shutdown())
            wait_until(lambda: source.problem)
            list(iter(inbox.take, None))
    assert functions == {1, 2, 3, 4}


def test_the_simulated_plc_moves_on_once_for_each_round_of_reads():
    table, point = quiet(3), parse_point("t", 0, "ABCD")
    scan = Scan(table, None)
    rounds = [scan.registers(address) for address in (4, 8, 4, 8, 4, 8, 4)]
    assert [point.decode(row[:2]) for row in rounds[:6]] == pytest.approx(table.values[[0, 0, 1, 1, 2, 2], 0])
    assert rounds[6] is None


class Users:
    def get_user(self, _server, username=None, password=None, certificate=None):
        return User(UserRole.User) if (username, password) == ("reader", "secret") else None


@pytest.fixture(scope="module")
def opc(run, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("opc"), free_port()

    async def start():
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
        for name in ("server", "client"):
            await setup_self_signed_certificate(
                folder / f"{name}.pem", folder / f"{name}.der", f"urn:{name}", "x", uses, {}
            )
        server = Server(user_manager=Users())
        await server.init()
        await server.set_application_uri("urn:server")
        server.set_endpoint(f"opc.tcp://127.0.0.1:{port}/plc")
        server.set_security_policy(
            [ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt, ua.SecurityPolicyType.NoSecurity]
        )
        await server.load_certificate(folder / "server.der")
        await server.load_private_key(folder / "server.pem")
        for name, value in (("Flow", 2.5), ("Pump", True), ("Level", 1.0)):
            node = await server.nodes.objects.add_variable(f"ns=2;s={name}", f"2:{name}", value)
        await node.write_value(ua.DataValue(ua.Variant(1.0), ua.StatusCode(ua.StatusCodes.UncertainLastUsableValue)))
        await server.start()
        return server

    server = run(start())
    (folder / "right").write_text("secret\n")
    (folder / "wrong").write_text("hunter2\n")

    def connect(security=None, **changes):
        files = {"cert_file": "client.der", "key_file": "client.pem", "ca_file": "server.der", "password_file": "right"}
        paths = {key: str(folder / name) for key, name in (files | changes).items() if name}
        tags = {name: f"ns=2;s={name}" for name in ("Flow", "Pump", "Level", "Gone")}
        return polling(
            f"opc.tcp://reader@127.0.0.1:{port}/plc", tags, **paths, **({"security": security} if security else {})
        )

    yield server, connect
    run(server.stop())


def test_opc_ua_honours_status_codes_over_an_encrypted_session_and_reconnects(run, opc):
    server, connect = opc
    with connect() as (source, inbox):
        sample = wait_until(inbox.take)
        assert list(sample.values[:2]) == [2.5, 1.0]
        assert "UncertainLastUsableValue" in sample.flaws[2].detail and "BadNodeIdUnknown" in sample.flaws[3].detail
        run(server.stop())
        wait_until(lambda: source.problem)
        run(server.get_node("ns=2;s=Flow").write_value(4.0))
        run(server.start())
        wait_until(lambda: any(sample.values[0] == 4 for sample in iter(inbox.take, None)))


def test_opc_ua_without_encryption_works_and_warns_about_the_password(opc, capsys):
    with opc[1](ca_file=None, cert_file=None, key_file=None) as (_, inbox):
        assert wait_until(inbox.take).values[1] == 1
    assert "password is not safe" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "wanted"),
    [
        ({"password_file": "wrong"}, "wrong user name or password"),
        ({"ca_file": "client.der"}, "certificate is not the one"),
        ({"security": "Aes256Sha256RsaPss"}, "offers only Basic256Sha256"),
    ],
)
def test_opc_ua_says_what_is_wrong(opc, capsys, changes, wanted):
    with opc[1](**changes) as (source, inbox):
        assert wanted in wait_until(lambda: source.problem)
    assert not inbox and "hunter2" not in capsys.readouterr().err

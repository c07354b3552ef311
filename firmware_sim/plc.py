"""python -m firmware_sim.plc: a simulated PLC that serves a file, or the demo plant, over Modbus TCP."""

import asyncio
import json
import logging
import sys
from argparse import Namespace
from pathlib import Path
from time import monotonic

import numpy as np

from edge.errors import InputError, run_command
from edge.usage import Parser
from host.data.table import Table
from host.demo_plant import labelled_period
from host.terminal import print_notes

_READS = (3, 4)  # holding and input registers, which are the same here
_ILLEGAL_FUNCTION, _DEVICE_FAILURE = 1, 4


class Scan:
    """Which row is in the registers. Tag i is a big-endian float32 at address 2i.

    With no `period`, each new round of reads gets the next row, so a client sees every row once at any speed.
    """

    def __init__(self, table: Table, period: float | None) -> None:
        self._table, self._period = table, period
        self._row, self._last_address = -1, 1 << 16
        self._began = monotonic()

    def registers(self, address: int) -> list[int] | None:
        """All the registers, for a read at `address`; None once the rows have run out."""
        if address <= self._last_address:
            self._row = int((monotonic() - self._began) / self._period) if self._period else self._row + 1
        self._last_address = address
        if self._row >= len(self._table):
            return None
        with np.errstate(over="ignore"):
            return list(map(int, self._table.values[self._row].astype(">f4").view(">u2")))


def agent_config(table: Table, host: str, port: int, period: float) -> str:
    """The settings with which edge-agent reads this PLC."""
    address = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(host, f"[{host}]" if ":" in host else host)
    lines = ["# For edge-agent --config: the simulated PLC's registers.", "[source]"]
    lines += [f'url = "modbus://{address}:{port}/1"', f"period = {period!r}", "", "[source.tags]"]
    lines += [f"{json.dumps(tag, ensure_ascii=False)} = {{ address = {2 * i} }}" for i, tag in enumerate(table.tags)]
    return "\n".join(lines) + "\n"


async def serve(table: Table, host: str, port: int, period: float | None = None) -> None:
    """Serve `table` until its rows run out. Writes are refused."""
    try:
        from pymodbus.constants import ExcCodes
        from pymodbus.server import ModbusTcpServer
        from pymodbus.simulator import DataType, SimData, SimDevice
    except ModuleNotFoundError:
        raise InputError(
            'the simulated PLC needs pymodbus. In the project\'s folder: pip install ".[modbus]"'
        ) from None
    scan, ended = Scan(table, period), asyncio.Event()

    async def answer(
        function: int, _start: int, address: int, _count: int, registers: list[int], _written: object
    ) -> ExcCodes | None:
        if function not in _READS:
            return ExcCodes(_ILLEGAL_FUNCTION)
        if (row := scan.registers(address)) is None:
            ended.set()
            return ExcCodes(_DEVICE_FAILURE)
        registers[: len(row)] = row
        return None

    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    block = SimData(0, count=2 * len(table.tags), values=0, datatype=DataType.REGISTERS)
    server = ModbusTcpServer(SimDevice(0, block, action=answer), address=(host, port))
    try:
        await server.serve_forever(background=True)
    except RuntimeError:
        raise InputError(f"cannot listen on {host}:{port}. Choose another --port or --host.") from None
    print(f"Simulated PLC on {host}:{port}, with {len(table):,} rows of {table.name}.", file=sys.stderr, flush=True)
    try:
        await ended.wait()
    finally:
        await server.shutdown()  # type: ignore[no-untyped-call]


def main(argv: list[str] | None = None) -> int:
    parser = Parser("python -m firmware_sim.plc", "A simulated PLC: serves a file's rows over Modbus TCP, then stops.")
    parser.add_argument("file", nargs="?", metavar="FILE", help="default: a day of the demo plant, with its attacks")
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on (default: 127.0.0.1)")
    parser.add_argument("--port", type=int, default=5020, help="default: 5020")
    parser.add_argument("--period", type=float, metavar="SECONDS", help="move on by the clock, not at each poll")
    parser.add_argument("--map", type=Path, metavar="FILE", help="write a config for edge-agent to this file")
    return run_command(lambda: _run(parser.parse_args(argv)))


def _run(args: Namespace) -> None:
    if not 0 < args.port < 65_536 or not (args.period is None or 0 < args.period <= 86_400):
        raise InputError("--port must be from 1 to 65535, and --period above 0 and at most 86400.")
    if args.file:
        from host.reading import read_table

        table = read_table([args.file])
        print_notes(table.notes)
    else:
        table = labelled_period()
    if args.map:
        config = agent_config(table, args.host, args.port, args.period or 0.02)
        if args.map.exists() and not args.map.read_bytes().startswith(config.partition("\n")[0].encode()):
            raise InputError(f"{args.map} exists, and the simulated PLC did not write it. Give --map a new name.")
        args.map.write_text(config, encoding="utf-8")
        print(f"Next: edge-agent --config {args.map}", file=sys.stderr)
    asyncio.run(serve(table, args.host, args.port, args.period))
    print("The rows have run out.", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())

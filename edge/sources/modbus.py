"""Polls a PLC over Modbus TCP, with the four read functions and no others."""

import logging
from collections.abc import Sequence

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusIOException

from edge.config.source import SourceConfig
from edge.errors import InputError
from edge.net.address import parse_address
from edge.sources.inbox import Flaw, Inbox
from edge.sources.polling import Polling, mapped
from edge.sources.registers import BIT_TABLES, Batch, cover, parse_point, plan_batches
from edge.sources.values import ABSENT, reading_of

_TIMEOUT = 3.0
_TOO_WIDE = (2, 3)  # the exception codes of a request that spans a hole, or is longer than the device allows
_EXCEPTIONS = {
    1: "the PLC does not have that table",
    2: "the PLC has no such address",
    3: "the PLC refuses the request",
    4: "the PLC reports a failure",
    6: "the PLC is busy",
    10: "the gateway has no path to the unit",
    11: "the unit behind the gateway does not answer",
}


class ModbusSource(Polling):
    def __init__(self, config: SourceConfig, tags: Sequence[str], period: float, inbox: Inbox) -> None:
        self._address = parse_address(config, "source", {"modbus": 502})
        super().__init__(f"the source {self._address}", period, inbox)
        unit = self._address.path or "1"
        if not (unit.isdecimal() and int(unit) <= 255):
            raise InputError("a Modbus URL ends in the unit id, from 0 to 255, as in modbus://HOST:502/1.")
        self._unit = int(unit)
        entries = mapped(config, tags, '{ address = 0, type = "float32" }')
        self._points = [parse_point(tag, entry, config.order) for tag, entry in zip(tags, entries, strict=True)]
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)  # it would repeat every failure at every try

    def session(self) -> None:
        client = ModbusTcpClient(self._address.host, port=self._address.port, timeout=_TIMEOUT, retries=0)
        batches = plan_batches(self._points)
        try:
            while not self.stopping.wait(self.time_to_wait()):
                readings: list[float | Flaw] = [ABSENT] * len(self._points)
                batches = [part for batch in batches for part in self._read(client, batch, readings)]
                self.deliver(readings)
        except (ConnectionException, ConnectionError):
            raise ConnectionError("no connection. Check the address, and that Modbus TCP is switched on") from None
        except ModbusIOException:
            raise TimeoutError(f"unit {self._unit} does not answer. Check the unit id at the end of the URL") from None
        finally:
            client.close()  # type: ignore[no-untyped-call]

    def _read(self, client: ModbusTcpClient, batch: Batch, readings: list[float | Flaw]) -> list[Batch]:
        """Fill in the batch's readings, and return it as it should be asked for next time: whole, or in parts."""
        read = {
            "holding": client.read_holding_registers,
            "input": client.read_input_registers,
            "coil": client.read_coils,
            "discrete": client.read_discrete_inputs,
        }[batch.table]
        answer = read(batch.start, count=batch.stop - batch.start, device_id=self._unit)
        code, members = answer.exception_code if answer.isError() else 0, batch.members
        if code in _TOO_WIDE and len(members) > 1:
            halves = members[: len(members) // 2], members[len(members) // 2 :]
            return [part for half in halves for part in self._read(client, cover(self._points, half), readings)]
        cells: Sequence[int] = answer.bits if batch.table in BIT_TABLES else answer.registers
        for i in members:
            point = self._points[i]
            own = cells[point.address - batch.start :][: point.width]
            if code:
                readings[i] = Flaw("quality", _EXCEPTIONS.get(code, f"Modbus exception {code}"))
            elif len(own) == point.width:
                readings[i] = reading_of(point.decode(own))
        return [batch]

"""A Modbus device written from the specification, sharing no code with the driver, with the faults of real ones."""

import asyncio
import os
import struct
import time
from contextlib import asynccontextmanager, suppress

import pytest

from autotuner.drivers import Endpoint

TYPES = {
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "int64": "q",
    "uint64": "Q",
    "float32": "f",
    "float64": "d",
}
START = {name: 4 * index for index, name in enumerate(TYPES)}


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ (0xA001 if value & 1 else 0)
    return value.to_bytes(2, "little")


class Memory:
    """One unit. Addresses that are not in a table are refused."""

    def __init__(self):
        self.holding = dict.fromkeys(range(300), 0)
        self.input = dict.fromkeys(range(20), 0)
        self.coil = dict.fromkeys(range(2100), 0)
        self.discrete = dict.fromkeys(range(20), 0)
        self.requests = []  # function, address, and count or value
        self.lacks = set()
        self.exception = None
        self.busy_for = 0  # requests
        self.times = []
        self.most_registers = 125
        self.truncates = False

    def answer(self, pdu):
        function, start, count = struct.unpack(">BHH", pdu[:5])
        self.requests.append((function, start, count))
        self.times.append(time.perf_counter())
        if self.busy_for:
            self.busy_for -= 1
            return bytes([function | 0x80, 6])
        if self.exception or function in self.lacks:
            return bytes([function | 0x80, self.exception or 1])
        table = {1: self.coil, 5: self.coil, 15: self.coil, 2: self.discrete, 4: self.input}.get(function, self.holding)
        places = range(start, start + (1 if function in (5, 6, 22) else count))
        if len(places) > (2000 if function <= 2 else self.most_registers):
            if not self.truncates:
                return bytes([function | 0x80, 3])
            places = places[: self.most_registers]
        if any(place not in table for place in places):
            return bytes([function | 0x80, 2])
        if function <= 2:
            data = sum(table[place] << (place - start) for place in places).to_bytes((count + 7) // 8, "little")
        elif function <= 4:
            data = struct.pack(f">{len(places)}H", *(table[place] for place in places))
        else:
            table.update(zip(places, self._written(pdu, table[start]), strict=True))
            return pdu[:5] if function in (15, 16) else pdu
        return bytes([function, len(data)]) + data

    def _written(self, pdu, old):
        if pdu[0] == 22:
            keep, add = struct.unpack(">HH", pdu[3:])
            return [old & keep | add & ~keep]
        if pdu[0] in (5, 15):
            return [pdu[3 if pdu[0] == 5 else 6] & 1]
        return [word for (word,) in struct.iter_unpack(">H", pdu[3 if pdu[0] == 6 else 6 :])]


class ModbusDevice:
    missing = "holding:5000:uint16"
    read_only = "input:0:uint16"

    def __init__(self, rtu):
        self.rtu = rtu
        self.memory = Memory()
        self.units = {1: self.memory}
        self.echo = False
        self.garble = lambda frame: frame
        self.held = None  # replies kept back
        self.release_at_next_request = False
        self.collisions = 0
        self.resets = 0
        self.connections = 0
        self.hang_up_after_request = False
        self.writers = []
        self.url = ""

    def endpoint(self, **settings):
        return Endpoint(self.url, **{"timeout": 10, "parity": "N", "baudrate": 115200, **settings})

    def address(self, kind, bit=None):
        return "coil:0" if kind == "bool" else f"holding:{START[kind]}:{kind}" + ("" if bit is None else f":{bit}")

    def poke(self, kind, value):
        if kind == "bool":
            self.memory.coil[0] = int(value)
            return
        for index, (word,) in enumerate(struct.iter_unpack(">H", struct.pack(">" + TYPES[kind], value))):
            self.memory.holding[START[kind] + index] = word

    def peek(self, kind):
        if kind == "bool":
            return self.memory.coil[0]
        data = struct.pack(">4H", *(self.memory.holding[START[kind] + index] for index in range(4)))
        return struct.unpack_from(">" + TYPES[kind], data)[0]

    @property
    def writes(self):
        return [request for request in self.memory.requests if request[0] > 4]

    def hold(self):
        self.held = []

    def release(self):
        held, self.held = self.held, None
        for send, frame in held:
            send(frame)

    def cut(self):
        for writer in self.writers:
            writer.transport.abort()

    async def serve(self, reader, send):
        with suppress(asyncio.IncompleteReadError, OSError):
            while True:
                request, unit, pdu = await self._request(reader)
                if self.echo:
                    send(request)
                if self.release_at_next_request and self.held:
                    self.release()
                    await asyncio.sleep(0.02)
                if unit not in self.units:
                    continue
                reply = bytes([unit]) + self.units[unit].answer(pdu)
                if self.hang_up_after_request:
                    self.hang_up_after_request = False
                    return
                frame = reply + crc(reply) if self.rtu else request[:4] + struct.pack(">H", len(reply)) + reply
                await asyncio.sleep(0)
                self.collisions += bool(reader._buffer)
                if self.held is None:
                    send(self.garble(frame))
                else:
                    self.held.append((send, frame))

    async def _request(self, reader):
        frame = await reader.readexactly(7)
        if not self.rtu:
            frame += await reader.readexactly(frame[5] - 1)
            return frame, frame[6], frame[7:]
        frame += await reader.readexactly(frame[6] + 2 if frame[1] in (15, 16) else 3 if frame[1] == 22 else 1)
        assert frame[-2:] == crc(frame[:-2])
        return frame, frame[0], frame[1:-2]


@asynccontextmanager
async def on_socket(rtu):
    device = ModbusDevice(rtu)

    async def accept(reader, writer):
        device.connections += 1
        device.writers.append(writer)
        await device.serve(reader, writer.write)
        device.resets += isinstance(reader.exception(), ConnectionResetError)
        writer.close()

    async with await asyncio.start_server(accept, "127.0.0.1", 0) as server:
        device.url = f"modbus{'+rtu' if rtu else ''}://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        try:
            yield device
        finally:
            device.cut()


@asynccontextmanager
async def on_pty():
    if not hasattr(os, "openpty"):
        pytest.skip("this system has no pseudo-terminals")
    device, reader, loop = ModbusDevice(rtu=True), asyncio.StreamReader(), asyncio.get_running_loop()
    ours, theirs = os.openpty()
    device.url = f"modbus+rtu://{os.ttyname(theirs)}"
    loop.add_reader(ours, lambda: reader.feed_data(os.read(ours, 1024)))
    task = asyncio.create_task(device.serve(reader, lambda frame: os.write(ours, frame)))
    try:
        yield device
    finally:
        task.cancel()
        loop.remove_reader(ours)
        os.close(ours)
        os.close(theirs)

"""Tags in the data blocks and memory of an S7 CPU."""

import asyncio
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field

from snap7.datatypes import S7Area, S7WordLen
from snap7.error import S7ProtocolError

from autotuner.drivers.base import (
    Encoding,
    Endpoint,
    NoAnswer,
    Reading,
    Tag,
    WriteRefused,
    WriteUncertain,
    repeated_if_dropped,
)
from autotuner.drivers.numbers import bad_reading, check_scaling, reading
from autotuner.drivers.s7.address import AREAS, parse_address
from autotuner.drivers.s7.session import Fault, Session

PLANS_KEPT = 64  # a run polls one list of tags and reads back a few others
_MOST_GAP = 32  # unused bytes that cost less than another item does
_MOST_ITEMS = 19  # 12 bytes each, in a request of 240
_REPLY_HEADER, _ITEM_HEADER = 14, 5  # bytes, the latter with padding
_NOT_ALLOWED = 0x8104
_ADVICE = "An S7-1200 or S7-1500 must permit PUT/GET, and the data block must not be optimised"
_DONE = 0xFF
# An item's return codes that say that nothing was read or written.
_REFUSALS = {
    0x03: "access is not allowed",
    0x05: "the address is out of range",
    0x06: "the type is not supported",
    0x07: "the type does not fit",
    0x0A: "there is no such data block",
}


@dataclass
class _Span:
    """Bytes that are read as one item."""

    area: int
    block: int
    start: int
    end: int
    members: list[tuple[int, Tag, int, struct.Struct, int | None]] = field(default_factory=list)  # with position, bit


class S7Driver:
    def __init__(self, endpoint: Endpoint) -> None:
        self._session = Session(endpoint)
        self._plans: dict[tuple[int, tuple[Tag, ...]], list[list[_Span]]] = {}

    async def connect(self) -> None:
        async with self._session.turn:
            await self._session.open()

    async def close(self) -> None:
        async with self._session.turn:
            self._session.hang_up()
        await asyncio.sleep(0)  # lets the socket close before the caller's event loop does

    async def encoding(self, tag: Tag) -> Encoding:
        address = parse_address(tag.address)
        return address.number_type.encoding(tag, address.writable)

    async def read(self, tags: Sequence[Tag]) -> list[Reading]:
        async with self._session.turn:
            return await repeated_if_dropped(lambda: self._read(tuple(tags)))

    async def write(self, tag: Tag, value: float) -> None:
        address = parse_address(tag.address)
        if not address.writable:
            raise WriteRefused(f"{tag.address} is an input or output. Use a data block or the memory area M.")
        data = address.layout.pack(address.number_type.raw(tag, value))
        # A bit goes alone, so that the CPU's own changes to its neighbours are kept.
        unit = S7WordLen.BYTE if address.bit is None else S7WordLen.BIT
        start = address.start if address.bit is None else 8 * address.start + address.bit
        doubt = f"The write to {tag.address} may have landed: read it back."
        async with self._session.turn:
            await self._session.open()
            request = self._session.codec.build_write_request(
                S7Area(AREAS[address.area]), address.block, start, unit, data
            )
            try:
                code = _return_code(await self._session.ask(request))
            except NoAnswer as error:
                raise WriteUncertain(f"{error} {doubt}") from None
            except Fault as fault:
                if fault.code != _NOT_ALLOWED:
                    raise WriteUncertain(f"{tag.address}: {fault}. {doubt}") from None
                code = 0x03
        if code in _REFUSALS:
            raise WriteRefused(f"{tag.address}: {value:g} was not written: {_REFUSALS[code]}. {_ADVICE}.")
        if code != _DONE:
            raise WriteUncertain(f"{tag.address}: the CPU answered with code {code:#04x}. {doubt}")

    async def _read(self, tags: tuple[Tag, ...]) -> list[Reading]:
        await self._session.open()
        key = self._session.pdu_length, tags
        if (plan := self._plans.get(key)) is None:
            if len(self._plans) >= PLANS_KEPT:
                self._plans.clear()
            plan = self._plans[key] = _plan(tags, self._session.pdu_length - _REPLY_HEADER)
        readings = [bad_reading("not read")] * len(tags)
        for spans in plan:
            if await self._read_spans(spans, readings):
                # One bad item spoils the reply, so each tag is asked for alone.
                for span in spans:
                    for member in span.members:
                        position, _, start, layout, _ = member
                        alone = _Span(span.area, span.block, start, start + layout.size, [member])
                        if problem := await self._read_spans([alone], readings):
                            readings[position] = bad_reading(problem)
        return readings

    async def _read_spans(self, spans: list[_Span], readings: list[Reading]) -> str:
        """What went wrong, if anything did."""
        codec = self._session.codec
        items = [(span.area, span.block, span.start, span.end - span.start) for span in spans]
        try:
            reply = await self._session.ask(codec.build_multi_read_request(items))
        except Fault as fault:
            return f"the CPU does not allow this. {_ADVICE}" if fault.code == _NOT_ALLOWED else str(fault)
        try:
            parts = codec.extract_multi_read_data(reply, len(spans))
        except S7ProtocolError as error:
            return f"{_REFUSALS[code]}. {_ADVICE}" if (code := _return_code(reply)) in _REFUSALS else str(error)
        if [len(part) for part in parts] != [item[-1] for item in items]:
            return "the CPU sent another length than was asked for"
        for span, data in zip(spans, parts, strict=True):
            for position, tag, start, layout, bit in span.members:
                (raw,) = layout.unpack_from(data, start - span.start)
                readings[position] = reading(tag, raw if bit is None else raw >> bit & 1)
        return ""


def _return_code(reply: dict[str, bytes]) -> int:
    return (reply.get("raw_data") or b"\0")[0]


def _plan(tags: Sequence[Tag], room: int) -> list[list[_Span]]:
    """As few requests as hold the tags, with no value cut in two."""
    for tag in tags:
        check_scaling(tag)
    addresses = [parse_address(tag.address) for tag in tags]
    requests: list[list[_Span]] = []
    for position, address in sorted(enumerate(addresses), key=lambda x: (x[1].area, x[1].block, x[1].start)):
        spans, area = requests[-1] if requests else [], AREAS[address.area]
        left = room - sum(_ITEM_HEADER + span.end - span.start for span in spans)
        last = spans[-1] if spans and (spans[-1].area, spans[-1].block) == (area, address.block) else None
        if last and address.start - last.end <= _MOST_GAP and address.end - last.end <= left:
            last.end = max(last.end, address.end)
        elif 0 < len(spans) < _MOST_ITEMS and _ITEM_HEADER + address.end - address.start <= left:
            spans.append(_Span(area, address.block, address.start, address.end))
        else:
            requests.append([_Span(area, address.block, address.start, address.end)])
        requests[-1][-1].members.append((position, tags[position], address.start, address.layout, address.bit))
    return requests

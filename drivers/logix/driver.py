"""Tags on a Logix controller."""

from collections.abc import Sequence
from functools import partial

from pylogix import PLC
from pylogix.utils import parse_tag_name

from autotuner.drivers.base import (
    BadAddress,
    Encoding,
    Endpoint,
    LinkDown,
    NoAnswer,
    Reading,
    Tag,
    WriteRefused,
    WriteUncertain,
    repeated_if_dropped,
)
from autotuner.drivers.logix.address import parse_address
from autotuner.drivers.logix.session import Session
from autotuner.drivers.numbers import BOOL, TYPES, NumberType, bad_reading, check_scaling, reading

# CIP's elementary types. 0xD3 is how an array of BOOL travels.
_NAMES = ("bool", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64", "float32", "float64")
NUMBER_TYPES = {code: TYPES[name] for code, name in enumerate(_NAMES, 0xC1)} | {0xD3: BOOL}
_SIGNED = {kind.bits: code for code, kind in NUMBER_TYPES.items() if kind.name.startswith("int")}
# CIP statuses that say that nothing was written: a bad path, service, size or type, no right, or the wrong state.
_REFUSALS = frozenset({0x04, 0x05, 0x08, 0x0E, 0x0F, 0x10, 0x13, 0x15, 0x26, 0xFF})
_SUCCESS = "Success"


class LogixDriver:
    def __init__(self, endpoint: Endpoint) -> None:
        self._session = Session(endpoint)

    async def connect(self) -> None:
        await self._session.call(bool)

    async def close(self) -> None:
        await self._session.close()

    async def encoding(self, tag: Tag) -> Encoding:
        """A controller tells that a tag is read-only only when it is written."""
        parse_address(tag.address)
        return (await self._session.call(partial(_number_type, tag))).encoding(tag)

    async def read(self, tags: Sequence[Tag]) -> list[Reading]:
        for tag in tags:
            check_scaling(tag)
        job = partial(_read, tags, [parse_address(tag.address).name for tag in tags])
        return await repeated_if_dropped(lambda: self._session.call(job))

    async def write(self, tag: Tag, value: float) -> None:
        parse_address(tag.address)
        check_scaling(tag)
        sent: list[float] = []
        try:
            status, text = await self._session.call(partial(_write, tag, value, sent))
        except NoAnswer as error:
            if not sent:
                raise LinkDown(str(error)) from None
            raise WriteUncertain(f"{error} The write to {tag.address} may have landed: read it back.") from None
        if status in _REFUSALS:
            raise WriteRefused(
                f"{tag.address}: {value:g} was not written ({text}, CIP status {status:#04x}). Check that the tag's "
                "External Access is Read/Write, and that it is not a constant."
            )
        if status:
            raise WriteUncertain(f"{tag.address}: the PLC answered {text}. The write may have landed: read it back.")


def _read(tags: Sequence[Tag], names: list[str], plc: PLC) -> list[Reading]:
    readings = []
    for tag, reply in zip(tags, plc.Read(names) if names else (), strict=True):
        bit, raw = parse_address(tag.address).bit, reply.Value
        if reply.Status != _SUCCESS:
            readings.append(bad_reading(f"the controller does not give this tag ({reply.Status})"))
        elif not isinstance(raw, int | float):
            readings.append(bad_reading("does not hold a single number"))
        elif bit is None:
            readings.append(reading(tag, raw))
        elif isinstance(raw, int) and _has_bit(_known_type(reply.TagName, plc), bit):
            readings.append(reading(tag, raw >> bit & 1))
        else:
            readings.append(bad_reading(f"is not an integer with a bit {bit}"))
    return readings


def _known_type(name: str, plc: PLC) -> NumberType | None:
    return NUMBER_TYPES.get(plc.KnownTags.get(parse_tag_name(name)[1], (0,))[0])


def _has_bit(kind: NumberType | None, bit: int) -> bool:
    return kind is not None and kind is not BOOL and kind.whole and bit < kind.bits


def _number_type(tag: Tag, plc: PLC) -> NumberType:
    address = parse_address(tag.address)
    if not _known_type(address.name, plc) and (status := plc.Read(address.name).Status) != _SUCCESS:
        why = f"the controller does not give this tag ({status})"
    elif not (kind := _known_type(address.name, plc)):
        why = "it does not hold a single number"
    elif address.bit is None:
        return kind
    elif _has_bit(kind, address.bit):
        return BOOL
    else:
        why = f"a {kind.name} has no bit {address.bit}"
    raise BadAddress(f"{tag.address}: {why}. `autotuner browse` lists the controller's tags.")


def _write(tag: Tag, value: float, sent: list[float], plc: PLC) -> tuple[int, str]:
    try:
        raw = _number_type(tag, plc).raw(tag, value)
    except BadAddress as error:
        raise WriteRefused(str(error)) from None
    address = parse_address(tag.address)
    key = parse_tag_name(address.name)[1]
    known = plc.KnownTags[key]
    if address.bit is not None:  # the library packs a bit's masks only as signed numbers
        plc.KnownTags[key] = _SIGNED[NUMBER_TYPES[known[0]].bits], known[1]
    sent.append(raw)
    try:
        reply = plc.Write(tag.address, raw)
    finally:
        plc.KnownTags[key] = known
    if plc.conn.status:
        plc.KnownTags.clear()  # a download can change a tag's type
    return plc.conn.status, reply.Status

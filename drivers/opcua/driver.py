"""Tags on an OPC UA server."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from asyncua import ua
from asyncua.client.ua_client import UaClient
from asyncua.ua.attribute_ids import AttributeIds

from autotuner.drivers.base import (
    BadAddress,
    Encoding,
    Endpoint,
    NoAnswer,
    Reading,
    Tag,
    WriteRefused,
    WriteUncertain,
    repeated_if_dropped,
)
from autotuner.drivers.numbers import BOOL, NumberType, bad_reading, check_scaling
from autotuner.drivers.opcua import variables
from autotuner.drivers.opcua.address import parse_address
from autotuner.drivers.opcua.members import Known, resolve
from autotuner.drivers.opcua.session import Fault, Session, read_id

PLANS_KEPT = 64  # a run polls one list of tags and reads back a few others

# These say that nothing was written. Any other bad status, such as a gateway's BadTimeout, leaves it open.
_REFUSALS = frozenset(
    {
        "BadAttributeIdInvalid",
        "BadInvalidArgument",
        "BadNodeIdInvalid",
        "BadNodeIdUnknown",
        "BadNotSupported",
        "BadNotWritable",
        "BadOutOfRange",
        "BadSecurityModeInsufficient",
        "BadServiceUnsupported",
        "BadTypeMismatch",
        "BadUserAccessDenied",
        "BadWriteNotSupported",
    }
)


@dataclass
class _Plan:
    readings: list[Reading]  # already final for tags whose namespace or member is missing
    items: list[ua.ReadValueId] = field(default_factory=list)
    members: list[tuple[int, Tag, int | None]] = field(default_factory=list)  # position, tag, bit


@dataclass(frozen=True)
class _Target:
    node: ua.NodeId
    variant: ua.VariantType
    bit: int | None
    writable: bool

    @property
    def number_type(self) -> NumberType:
        return variables.NUMBER_TYPES[self.variant] if self.bit is None else BOOL


class OpcUaDriver:
    def __init__(self, endpoint: Endpoint) -> None:
        self._session = Session(endpoint)
        self._generation = 0
        self._plans: dict[tuple[Tag, ...], _Plan] = {}
        self._targets: dict[str, _Target] = {}
        self._members: Known = {}

    async def connect(self) -> None:
        async with self._session.turn:
            await self._open()

    async def close(self) -> None:
        async with self._session.turn:
            await self._session.close()

    async def encoding(self, tag: Tag) -> Encoding:
        async with self._session.turn:
            target = await self._target(tag)
        return target.number_type.encoding(tag, target.writable)

    async def read(self, tags: Sequence[Tag]) -> list[Reading]:
        async with self._session.turn:
            return await repeated_if_dropped(lambda: self._read(tuple(tags)))

    async def write(self, tag: Tag, value: float) -> None:
        parse_address(tag.address)
        async with self._session.turn:
            try:
                target = await self._target(tag)
            except BadAddress as error:
                raise WriteRefused(str(error)) from None
            raw = target.number_type.raw(tag, value)
            if target.bit is not None:
                raw = await self._with_bit(tag, target, target.bit, bool(raw))
            variant = ua.Variant(bool(raw) if target.variant == ua.VariantType.Boolean else raw, target.variant)
            status = await self._send(target.node, variant, tag)
            if status.startswith("Good") and status != "GoodClamped":
                return
            self._forget()
        if status in _REFUSALS:
            raise WriteRefused(
                f"{tag.address}: {value:g} was not written ({status}). Check that the PLC lets this user write there."
            )
        raise WriteUncertain(f"{tag.address}: the server answered {status}. The write may have landed: read it back.")

    async def _open(self) -> None:
        await self._session.open()
        if self._generation != self._session.generation:
            self._generation = self._session.generation
            self._plans.clear()
            self._targets.clear()
            self._members.clear()

    def _forget(self) -> None:
        """A download to the PLC can move namespaces and change types without ending the session."""
        self._session.namespaces = []

    async def _read(self, tags: tuple[Tag, ...]) -> list[Reading]:
        await self._open()
        plan = self._plans.get(tags) or await self._plan(tags)
        readings = plan.readings.copy()
        for (position, tag, bit), value in zip(plan.members, await self._session.read(plan.items), strict=True):
            readings[position] = reading = variables.to_reading(tag, bit, value)
            if reading.problem.endswith("BadNodeIdUnknown"):
                self._forget()
        if len(plan.items) < len(tags):
            self._forget()
        return readings

    async def _plan(self, tags: tuple[Tag, ...]) -> _Plan:
        plan = _Plan([bad_reading("not read")] * len(tags))
        for position, tag in enumerate(tags):
            check_scaling(tag)
            address = parse_address(tag.address)
            try:
                plan.items.append(read_id(await resolve(self._session, address, self._members)))
                plan.members.append((position, tag, address.bit))
            except BadAddress as error:
                plan.readings[position] = bad_reading(str(error))
        if len(self._plans) >= PLANS_KEPT:
            self._plans.clear()
        self._plans[tags] = plan
        return plan

    async def _target(self, tag: Tag) -> _Target:
        """The node's type is read once, since servers refuse a Double for a REAL."""
        address = parse_address(tag.address)
        await self._open()
        if tag.address in self._targets:
            return self._targets[tag.address]
        try:
            node = await resolve(self._session, address, self._members)
            (variable,) = await variables.inspect(self._session, [node])
            kind = variables.NUMBER_TYPES.get(variable.type)
            if kind is None or isinstance(variable.value, list):
                raise BadAddress(f"it {variable.problem or 'does not hold a single number'}")
            if address.bit is not None and not (kind.whole and address.bit < kind.bits):
                raise BadAddress(f"a {variable.type.name} has no bit {address.bit}")
        except BadAddress as error:
            self._forget()
            raise BadAddress(f"{tag.address}: {error}. `autotuner browse` lists the server's nodes.") from None
        target = self._targets[tag.address] = _Target(node, variable.type, address.bit, variable.writable)
        return target

    async def _with_bit(self, tag: Tag, target: _Target, bit: int, on: bool) -> int:
        (current,) = await self._session.read([read_id(target.node)])
        word, why = variables.content(current), variables.problem(current)
        if why or not isinstance(word, int):
            raise WriteRefused(f"{tag.address}: its other bits are not known, as it {why or 'holds no integer'}.")
        kind = variables.NUMBER_TYPES[target.variant]
        word = (word & ~(1 << bit) | on << bit) % (1 << kind.bits)
        return word - (1 << kind.bits) if word > kind.high else word

    async def _send(self, node: ua.NodeId, variant: ua.Variant, tag: Tag) -> str:
        # The value alone: Siemens and Kepware servers refuse a write that carries a timestamp or a status.
        value = ua.DataValue(variant, StatusCode=None)
        request = ua.WriteParameters([ua.WriteValue(NodeId=node, AttributeId=AttributeIds.Value, Value=value)])
        try:
            statuses = await self._session.ask(UaClient.write, request)
        except Fault as fault:
            return fault.status
        except NoAnswer as error:
            raise WriteUncertain(f"{error} The write to {tag.address} may have landed: read it back.") from None
        return variables.status_name(statuses[0]) if statuses else "nothing"

import asyncio
import struct
from itertools import pairwise

import pytest
from pymodbus.transport.serialtransport import SerialTransport

from autotuner.drivers import BadAddress, LinkDown, Tag, WriteRefused, WriteUncertain
from autotuner.drivers.modbus.browse import read_range, read_variants
from tests.drivers.modbus_device import Memory
from tests.drivers.waiting import SHORT, eventually, until

pytestmark = pytest.mark.anyio
tcp = pytest.mark.parametrize("device", ["tcp"], indirect=True)
rtu = pytest.mark.parametrize("device", ["rtu-serial", "rtu-tcp"], indirect=True)
every = pytest.mark.parametrize("device", ["tcp", "rtu-serial", "rtu-tcp"], indirect=True)


def words(*numbers):
    return [Tag(f"holding:{number}:uint16") for number in numbers]


async def values(driver, tags):
    return [reading.value if reading.good else None for reading in await driver.read(tags)]


@every
async def test_all_four_tables(device, driver):
    memory = device.memory
    memory.holding[1], memory.input[1], memory.coil[9], memory.discrete[10] = 11, 12, 1, 1
    addresses = ["holding:1:uint16", "input:1:uint16", "coil:1", "coil:9", "discrete:9", "discrete:10"]
    assert await values(driver, [Tag(address) for address in addresses]) == [11, 12, 0, 1, 0, 1]
    assert sorted(memory.requests) == [(1, 1, 9), (2, 9, 2), (3, 1, 1), (4, 1, 1)]


@tcp
@pytest.mark.parametrize(
    ("order", "registers"),
    # 123456.0 is 47F1 2000 in IEEE 754
    [("ABCD", [0x47F1, 0x2000]), ("CDAB", [0x2000, 0x47F1]), ("BADC", [0xF147, 0x0020]), ("DCBA", [0x0020, 0xF147])],
)
async def test_word_orders_on_the_wire(device, connect, order, registers):
    driver, tags = connect(word_order=order), [Tag("holding:0:float32"), *words(2)]
    await driver.write(tags[0], 123456.0)
    await driver.write(tags[1], 0x0102)
    assert [device.memory.holding[number] for number in range(3)] == [*registers, 0x0102]
    assert await values(driver, tags) == [123456.0, 0x0102]
    await driver.write(Tag("holding:0:uint32:0"), 1)
    assert await values(driver, [Tag("holding:0:uint32"), Tag("holding:0:uint32:0")]) == [0x47F12001, 1]


@tcp
async def test_reads_merge_within_the_gap_and_the_protocols_limits(device, driver):
    await driver.read(words(19, 0, 9))
    await driver.read([Tag(f"holding:{number}:float32") for number in range(0, 130, 2)])
    await driver.read([Tag(f"coil:{number}") for number in range(0, 2001, 100)])
    assert device.memory.requests == [(3, 0, 10), (3, 19, 1), (3, 0, 124), (3, 124, 6), (1, 0, 1901), (1, 2000, 1)]


@tcp
async def test_a_refused_gap_is_split_and_remembered(device, driver):
    device.memory.holding.update({0: 1, 1: 2, 5: 3, 6: 4})
    del device.memory.holding[3]
    assert await values(driver, words(0, 1, 5, 6)) == [1, 2, 3, 4]
    device.memory.requests.clear()
    await driver.read(words(0, 1, 5, 6))
    await driver.read(words(1, 5))
    assert device.memory.requests == [(3, 0, 2), (3, 5, 2), (3, 1, 1), (3, 5, 1)]


@tcp
async def test_refusing_everything_for_a_while_leaves_reads_merged(device, driver):
    device.memory.exception = 4
    assert await values(driver, words(0, 1, 2)) == [None] * 3
    device.memory.exception, device.memory.requests = None, []
    await driver.read(words(0, 1, 2))
    assert device.memory.requests == [(3, 0, 3)]


@every
@pytest.mark.parametrize("truncates", [False, True])
async def test_a_device_with_short_replies_is_read_in_parts(device, driver, truncates):
    device.memory.holding.update({number: number for number in range(8)})
    device.memory.most_registers, device.memory.truncates = 3, truncates
    assert await values(driver, words(*range(8))) == list(range(8))
    assert await values(driver, [Tag("holding:0:float64")]) == [None]


@every
async def test_missing_write_functions_are_worked_round_and_remembered(device, driver):
    device.memory.lacks = {5, 6, 22}
    device.memory.holding[1] = 0x0100
    for _ in range(2):
        await driver.write(Tag("coil:4"), 1)
        await driver.write(Tag("holding:1:uint16:0"), 1)
    assert (device.memory.coil[4], device.memory.holding[1]) == (1, 0x0101)
    assert [function for function, *_ in device.writes] == [5, 15, 22, 6, 16, 15, 16]


@tcp
async def test_a_command_register_is_written_without_being_read(device, driver):
    await driver.write(*words(0), 0x0901)
    await driver.write(Tag("holding:1:uint16:2"), 1)
    assert device.memory.requests == [(6, 0, 0x0901), (22, 1, 0xFFFB)]


@tcp
@pytest.mark.parametrize(
    ("code", "error"),
    [
        (2, WriteRefused),
        (3, WriteRefused),
        (4, WriteUncertain),
        (10, LinkDown),
        (11, WriteUncertain),
    ],
)
async def test_exception_replies_to_a_write(device, driver, code, error):
    device.memory.exception = code
    with pytest.raises(error, match=f"exception {code}"):
        await driver.write(*words(0), 1)
    assert len(device.writes) == 1


@tcp
async def test_a_write_is_offered_again_only_while_the_device_is_busy(device, driver, connect):
    device.memory.busy_for = 2
    await driver.write(*words(0), 7)
    assert (device.memory.holding[0], len(device.writes)) == (7, 3)
    device.memory.busy_for = 1000
    with pytest.raises(LinkDown, match=r"busy.*request_pause"):
        await connect(timeout=0.3).write(*words(0), 8)
    assert device.memory.holding[0] == 7


@tcp
async def test_a_device_can_be_given_only_multiple_writes_and_a_pause(device, connect):
    driver = connect(multiple_writes=True, request_pause=0.03)
    for address in ("coil:4", "holding:0:uint16", "holding:1:uint16:2"):
        await driver.write(Tag(address), 1)
    assert [function for function, *_ in device.memory.requests] == [15, 16, 3, 16]
    assert (device.memory.coil[4], device.memory.holding[0], device.memory.holding[1]) == (1, 1, 4)
    assert min(later - sooner for sooner, later in pairwise(device.memory.times)) >= 0.03


@tcp
async def test_a_unit_that_its_gateway_cannot_reach_is_down(device, driver):
    device.memory.exception = 11
    with pytest.raises(LinkDown, match="does not answer the gateway"):
        await driver.read(words(0, 1))


@tcp
async def test_a_read_is_repeated_when_the_plc_hangs_up(device, driver):
    device.hang_up_after_request = True
    assert await values(driver, words(0)) == [0]


@tcp
async def test_a_socket_with_an_unanswered_write_is_reset_so_that_nothing_is_delivered_later(device, connect):
    driver = connect(timeout=SHORT)
    await eventually(driver.connect)
    device.hold()
    with pytest.raises(WriteUncertain):
        await driver.write(*words(0), 1)
    await driver.close()
    await until(lambda: device.resets)


@pytest.mark.parametrize("device", ["rtu-serial"], indirect=True)
async def test_a_port_polled_as_on_windows_is_opened_again_after_silence(device, connect, monkeypatch):
    monkeypatch.setattr(SerialTransport, "force_poll", True)
    driver = connect(timeout=SHORT)
    assert await eventually(values, driver, words(0)) == [0]
    (polling,) = (task for task in asyncio.all_tasks() if task.get_name() == "SerialTransport poll")
    polling.cancel()  # it ends, unannounced, when the adapter is pulled out
    device.memory.holding[0] = 5
    assert await eventually(values, driver, words(0)) == [5]


@every
async def test_units_share_one_line_and_take_turns(device, connect):
    device.units = {unit: Memory() for unit in (1, 2, 3)}
    drivers = {unit: connect(unit=unit) for unit in device.units}
    await asyncio.gather(*(driver.write(*words(0), unit) for unit, driver in drivers.items()))
    assert await asyncio.gather(*(values(driver, words(0)) for driver in drivers.values())) == [[1], [2], [3]]
    await drivers[1].close()
    assert await values(drivers[2], words(0)) == [2]
    assert device.connections <= 1 and device.collisions == 0


@rtu
async def test_one_line_has_one_speed(device, connect):
    await connect().connect()
    with pytest.raises(BadAddress, match="baudrate"):
        await connect(unit=2, baudrate=9600).connect()


@rtu
async def test_a_dead_unit_leaves_the_others_working(device, connect):
    await connect().connect()
    with pytest.raises(LinkDown, match="unit 9: no answer"):
        await connect(unit=9, timeout=SHORT).read(words(0))
    assert await values(connect(), words(0)) == [0]


@rtu
async def test_a_reply_later_than_the_quiet_time_is_still_not_mistaken(device, connect):
    driver = connect(timeout=SHORT)
    device.memory.holding.update({0: 1, 1: 2})
    device.hold()
    with pytest.raises(LinkDown):
        await driver.read(words(0))
    device.release_at_next_request = True
    assert await eventually(values, driver, words(1)) == [2]


@rtu
async def test_a_corrupt_reply_gives_no_value(device, connect):
    driver = connect(timeout=SHORT)
    device.garble = lambda frame: frame[:3] + b"\x55" + frame[4:]
    with pytest.raises(LinkDown):
        await driver.read(words(0))
    device.garble = lambda frame: b"\x00" + frame  # as an RS-485 driver makes when it turns on
    assert await eventually(values, driver, words(0)) == [0]


@rtu
async def test_an_undeclared_echo_is_not_an_acknowledgement(device, driver):
    device.echo, device.units = True, {}
    with pytest.raises(LinkDown, match="local_echo = true"):
        await driver.write(*words(0), 1)


@rtu
async def test_a_declared_echo_is_skipped(device, connect):
    device.echo = True
    driver = connect(local_echo=True)
    await driver.write(*words(0), 7)
    assert await values(driver, words(0)) == [7]
    hasty = connect(local_echo=True, timeout=SHORT)
    await eventually(hasty.read, words(0))
    device.units = {}
    with pytest.raises(WriteUncertain):
        await hasty.write(*words(0), 8)


@rtu
async def test_a_declared_echo_that_is_missing_is_named(device, connect):
    await connect(local_echo=True).connect()
    with pytest.raises(LinkDown, match="local_echo = false"):
        await connect(local_echo=True, timeout=SHORT).read(words(0))


@tcp
async def test_a_range_is_shown_under_each_decoding(device):
    device.memory.input.update({17: 0x2000, 18: 0x47F1, 19: 0xFFFF})
    first, _, last, beyond = await read_range(device.endpoint(), "input", 17, 4)
    assert (first.number, first.raw, first.decoded["float32", "CDAB"]) == (17, 0x2000, 123456.0)
    assert last.decoded["int16", "ABCD"] == -1 and ("int32", "ABCD") not in last.decoded
    assert beyond.raw is None and "no such address" in beyond.problem
    assert [bit.raw for bit in await read_range(device.endpoint(), "coil", 0, 2)] == [0, 0]
    with pytest.raises(BadAddress):
        await read_range(device.endpoint(), "holding", 65535, 2)


@tcp
async def test_one_variant_makes_sense_of_swapped_and_shifted_floats(device):
    truth = [51.3, 49.7, 33.3]
    for index, value in enumerate(truth):
        high, low = struct.unpack(">HH", struct.pack(">f", value))
        device.memory.holding.update({2 * index + 1: low, 2 * index + 2: high})
    variants = await read_variants(device.endpoint(), [Tag(f"holding:{number}:float32") for number in (0, 2, 4)])
    right = [key for key, readings in variants.items() if [r.value for r in readings] == pytest.approx(truth)]
    assert right == [("CDAB", 1)]
    assert len(variants) == 12 and next(iter(variants)) == ("ABCD", 0)
    assert not variants["ABCD", -1][0].good
    assert not device.writes and device.connections == 1

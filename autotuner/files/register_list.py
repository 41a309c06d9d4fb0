"""A Modbus register list, as an engineering tool exports it or a person keeps it in a spreadsheet."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from autotuner.drivers.base import BadAddress
from autotuner.drivers.modbus.address import BIT_TABLES, parse_address
from autotuner.errors import InputError
from autotuner.files.data.grid import Grid, split_text
from autotuner.files.data.names import clean, split_unit
from autotuner.files.data.options import HEADER_ROWS, Unreadable
from autotuner.files.data.workbook import read_workbook
from autotuner.files.text import read_text

# The headers that each column goes by, the surest first.
_COLUMNS = {
    "name": "name tagname tag symbol variable variablename parameter signal bezeichnung description",
    "address": "address modbusaddress registeraddress addr adresse register reg registernumber",
    "type": "datatype datentyp type typ format",
    "table": "table registertype area function functioncode fc type",
    "scale": "scale scalefactor scaling factor faktor multiplier gain",
    "resolution": "resolution",
    "divisor": "divisor divider teiler",
    "decimals": "decimals decimalplaces dp nachkommastellen",
    "offset": "offset",
    "loop": "loop",
}
_TYPES = {
    "float32": "float32 float real single f32 floatingpoint ieee754",
    "float64": "float64 double lreal f64",
    "int16": "int16 short s16 i16 sint16",
    "uint16": "uint16 uint word ushort u16",
    "int32": "int32 dint long time s32 i32 sint32",
    "uint32": "uint32 udint dword ulong u32",
    "bool": "bool boolean bit ebool coil",
}
_TYPE_OF = {word: kind for kind, words in _TYPES.items() for word in words.split()}
_NO_NUMBER = ("", "-", "–", "n/a", "na", "none")
_TABLE_OF_PREFIX = {"0": "coil", "1": "discrete", "3": "input", "4": "holding"}
_TABLE_OF_FUNCTION = {1: "coil", 2: "discrete", 3: "holding", 4: "input"}
_NUMBERED_FROM_ONE = re.compile(r"([0134])(?:[x:]([0-9]{1,5})|([0-9]{4,5}))")


@dataclass(frozen=True)
class Register:
    """A row. Most rows of a list are of no use to a tuner, so one is understood only when it is asked for."""

    where: str  # the file and line
    cells: Mapping[str, str]  # by column
    counts_from_one: bool  # the list has numbers such as 40001

    @property
    def name(self) -> str:
        return self.cells["name"]

    @property
    def kind(self) -> str | None:
        """None for a type that is not known."""
        return _type_named(self.cells.get("type", ""))

    def address(self) -> str:
        try:
            return str(parse_address(self._address()))
        except (ValueError, BadAddress) as error:
            raise InputError(f"{self.where}: {self.name}: {error}") from None

    def scale(self) -> float:
        scale = self._number("scale", 1.0, "what the register is multiplied by, such as 0.1")
        divisor = self._number("divisor", 1.0, "what the register is divided by, such as 10")
        if scale != divisor or self.kind in ("float32", "float64"):  # a float's decimals are only for a display
            return scale / divisor
        decimals = self._number("decimals", 0.0, "the number of decimal places, such as 1", range(10))
        return self._number("resolution", 10**-decimals, "the value of one count, such as 0.1")

    def doubts(self) -> Iterator[str]:
        """What lists spell alike and mean differently."""
        if self.scale() >= 10:
            yield f"{self.name} is assumed to be multiplied by {self.scale():g}. If it is divided, change its scale."
        if self.scale() != 1 and _number_text(self.cells.get("offset", "")).strip("0.,") not in _NO_NUMBER:
            yield f"{self.name} has an offset, which was left out. If it applies to the value, add it to the tag."

    def _number(self, column: str, default: float, meaning: str, allowed: range | None = None) -> float:
        if (text := _number_text(self.cells.get(column, ""))) in _NO_NUMBER:
            return default
        try:
            number = float(text.replace(",", "."))
        except ValueError:
            number = math.nan
        if not (number in allowed if allowed else number and math.isfinite(number)):
            raise InputError(f'{self.where}: the {column} is "{self.cells[column]}". Give {meaning}.')
        return number

    def _address(self) -> str:
        text, kind = _number_text(self.cells["address"]), self.kind
        if ":" in text and text[0].isalpha() and (text.count(":") > 1 or text.startswith(BIT_TABLES)):
            return text
        if kind is None:
            raise ValueError(f'the type is "{self.cells.get("type", "")}". Write one of {", ".join(_TYPES)}.')
        if ":" in text and text[0].isalpha():
            return f"{text}:{kind}"
        bit = None
        if kind == "bool" and (dotted := re.fullmatch(r"(.+)[./]([0-9]{1,2})", text)):
            text, bit = dotted[1], dotted[2]
        table, number = self._place(text, kind == "bool" and bit is None)
        if bit is not None and table not in BIT_TABLES:
            return f"{table}:{number}:uint16:{int(bit)}"
        if table in BIT_TABLES and kind == "bool":
            return f"{table}:{number}"
        return f"{table}:{number}:{'uint16' if kind == 'bool' else kind}"

    def _place(self, text: str, is_bit: bool) -> tuple[str, int]:
        text = _ungrouped(re.sub(r"(?<=[0-9])(-|–|\.{2,3})[0-9]+$", "", text))  # the first of 40001-40002
        usual = "coil" if is_bit else "holding"
        hexadecimal = re.fullmatch(r"0x([0-9a-f]{1,4})|([0-9a-f]{1,4})h", text)
        if hexadecimal and not self.counts_from_one:  # where it does, 0x0001 is the first coil
            return self._table(usual), int(hexadecimal[1] or hexadecimal[2], 16)
        if self.counts_from_one:
            # A spreadsheet drops the leading zeros of a coil's number.
            if found := _NUMBERED_FROM_ONE.fullmatch(text.zfill(5) if is_bit and text.isdecimal() else text):
                if not int(found[2] or found[3]):
                    raise ValueError(f"{text} shows that this list counts from zero. Write it as holding:0, and so on.")
                table = _TABLE_OF_PREFIX[found[1]]
                if _table_named(self.cells.get("table", "")) not in (None, table):
                    raise ValueError(f'{text} is in the {table} table, but its row says "{self.cells["table"]}".')
                return table, int(found[2] or found[3]) - 1
        elif text.isascii() and text.isdecimal():
            return self._table(usual), int(text)
        form = "as the other rows do, such as 40001" if self.counts_from_one else "40001, holding:0, or the wire's 0"
        raise ValueError(f'the address is "{self.cells["address"]}". Write {form}.')

    def _table(self, usual: str) -> str:
        if not (text := self.cells.get("table")):
            return usual
        if function := re.match(r"(?:fc ?)?(?:0x)?0?([1-4])\b", text.casefold()):  # of several, the first reads
            return _TABLE_OF_FUNCTION[int(function[1])]
        for table in _TABLE_OF_FUNCTION.values():
            if table in text.casefold():
                return table
        raise ValueError(f'the table is "{text}". Write holding, input, coil or discrete.')


def read_register_list(path: Path) -> list[Register]:
    try:
        grid = _grid(path)
    except Unreadable as error:
        raise InputError(f"{path}: {error}") from None
    for index, header in enumerate(grid.rows[:HEADER_ROWS]):
        if {"name", "address"} <= _columns(header).keys():
            columns = _columns(header, grid.rows[index + 1 :])
            rows = [
                (line, {column: clean(row[k]) if k < len(row) else "" for column, k in columns.items()})
                for line, row in zip(grid.lines[index + 1 :], grid.rows[index + 1 :], strict=True)
            ]
            rows = [(line, cells) for line, cells in rows if cells["name"] and cells["address"]]
            from_one = any(_counts_from_one(cells) for _, cells in rows)
            return [Register(f"{path}, line {line}", cells, from_one) for line, cells in rows]
    raise InputError(f"{path}: no row has the headers of a register list. Add one, such as: Name, Address, Type, Scale")


def _grid(path: Path) -> Grid:
    if path.suffix.lower() == ".xlsx":
        return read_workbook(path.read_bytes(), (), None, [])
    text = read_text(path)
    for delimiter in ("\t", ";", ",", "|", "  "):  # the one that shows the headers
        grid = split_text(text, (), delimiter) if delimiter in text else None
        if grid and any({"name", "address"} <= _columns(row).keys() for row in grid.rows[:HEADER_ROWS]):
            return grid
    return split_text(text, (), None)


def _columns(header: Sequence[str], rows: Sequence[Sequence[str]] = ()) -> dict[str, int]:
    cells = [_folded(split_unit(cell)[0]) for cell in header]
    places = {
        column: [cells.index(word) for word in words.split() if word in cells] for column, words in _COLUMNS.items()
    }
    # "Type" heads the data types in one list, and the tables in another.
    places["type"].sort(key=lambda k: -sum(bool(_type_named(row[k])) for row in rows if k < len(row)))
    places["table"] = [
        k
        for k in places["table"]
        if cells[k] != "type" or (k != places["type"][0] and any(_table_named(row[k]) for row in rows if k < len(row)))
    ]
    return {column: found[0] for column, found in places.items() if found}


def _type_named(text: str) -> str | None:
    """By a usual name, or in words such as "16-bit unsigned"."""
    if kind := _TYPE_OF.get(folded := _folded(text)):
        return kind
    widths = re.findall("16|32|64", folded)
    words = re.sub("16|32|64|bits?", "", folded)
    if len(widths) == 1 and re.fullmatch("(ieee754)?(float|floatingpoint|real)(ieee754)?", words):
        return _TYPE_OF.get(f"float{widths[0]}")
    if len(widths) <= 1 and re.fullmatch("(un)?signed(int|integer)?|(int|integer)((un)?signed)?", words):
        return _TYPE_OF.get(f"{'u' * ('unsigned' in words)}int{widths[0] if widths else 16}")
    return None


def _table_named(text: str) -> str | None:
    """Strictly, since a column such as "Function" may also hold "Analog input", and "Area" a bare 3."""
    if function := re.match(r"(?:fc ?0?|0x0|0)([1-4])\b", text.casefold()):
        return _TABLE_OF_FUNCTION[int(function[1])]
    found = re.fullmatch(
        r"(?:read)?(coil|discrete|holding|input)(?:input)?(?:register)?s?", re.sub(r"\dx*", "", _folded(text))
    )
    return found[1] if found else None


def _counts_from_one(cells: Mapping[str, str]) -> bool:
    """Whether a row has a manual's number. A wire address of 30000 or more looks like one, unless its table differs."""
    found = re.match(r"([34])(?:[x:][0-9]|[0-9]{4})", _ungrouped(_number_text(cells["address"])))
    return bool(found and _table_named(cells.get("table", "")) in (None, _TABLE_OF_PREFIX[found[1]]))


def _folded(text: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).casefold())


def _number_text(cell: str) -> str:
    return re.sub(r"\s", "", unicodedata.normalize("NFKC", cell)).lstrip("='").strip('"').lower()


def _ungrouped(text: str) -> str:
    """Without what a spreadsheet adds to a whole number: 40,001 or 40001.0."""
    found = re.fullmatch(r"([0-9]{1,3}[,.'’][0-9]{3}|[0-9]+)(?:[.,]0+)?", text)
    return re.sub(r"\D", "", found[1]) if found else text

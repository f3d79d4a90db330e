"""A drafted configuration, and its text as TOML."""

import json
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from packwatch.batches import Quantity
from packwatch.config import Config
from packwatch.files.tally import counted
from packwatch.setup.encodings import RawCode


@dataclass
class DraftLine:
    """A key's value, with remarks for the user. An inactive line is written as a comment.

    Remarks are kept by topic, so that what the data shows replaces what the names suggested.
    """

    value: Any
    is_active: bool = True
    facts: dict[str, str] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)  # any of these marks the line CONFIRM

    def note(self, text: str, topic: str = "value", *, is_guess: bool = False) -> Self:
        self.facts.pop(topic, None)
        self.doubts.pop(topic, None)
        (self.doubts if is_guess else self.facts)[topic] = text
        return self

    def doubt(self, text: str, topic: str = "value") -> Self:
        return self.note(text, topic, is_guess=True)

    def disable(self, why: str) -> None:
        self.is_active, self.facts, self.doubts = False, {"value": why}, {}

    @property
    def remark(self) -> str:
        remarks = "; ".join([*self.doubts.values(), *self.facts.values()])
        return f"CONFIRM: {remarks}" if self.doubts else remarks

    @property
    def signals(self) -> list[dict[str, Any]]:
        """Of a pack's line: its signal's table, or those of its cells."""
        return self.value if isinstance(self.value, list) else [self.value]


_UNKNOWN_CHEMISTRY = DraftLine("other").doubt("nmc, nca, lfp, lto or other")
_UNKNOWN_CAPACITY = DraftLine(100).doubt("a placeholder; fill in one pack's nominal capacity")
_UNKNOWN_CELLS = DraftLine(96).doubt("a placeholder; fill in the cells in series in one pack")


@dataclass
class PackDraft:
    name: str
    selection: dict[str, Any] = field(default_factory=dict)
    lines: dict[Quantity, DraftLine] = field(default_factory=dict)  # each value is a signal's table


@dataclass
class Draft:
    origin: str
    packs: list[PackDraft]
    dbc_paths: list[Path] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    capacity_ah: DraftLine | None = None
    cells: DraftLine | None = None
    chemistry: DraftLine | None = None
    can: dict[str, DraftLine] = field(default_factory=dict)  # further keys of that section
    table: dict[str, DraftLine] = field(default_factory=dict)

    def config(self) -> Config:
        return Config.model_validate(tomllib.loads(self.text()))

    def summary(self) -> str:
        unsettled = sum("# CONFIRM" in line for line in self.text().splitlines())
        packs = counted(len(self.packs), "pack")
        return f"Drafted {packs}, with {counted(unsettled, 'line')} marked CONFIRM."

    def text(self, folder: Path | None = None) -> str:
        """The TOML. DBCs under the folder that it is meant for are named relative to that."""
        dbcs = [
            (dbc.relative_to(folder) if folder and dbc.is_relative_to(folder) else dbc).as_posix()
            for dbc in self.dbc_paths
        ]
        lines = [
            _comment(f"Drafted by `packwatch init` from {self.origin}."),
            _comment("Settle the lines marked CONFIRM, then test it with `packwatch check`."),
            *map(_comment, self.remarks),
            "",
            _assignment("vehicle", DraftLine("vehicle").note("its name in topics and messages")),
            "",
            "[battery]",
            _assignment("chemistry", self.chemistry or _UNKNOWN_CHEMISTRY),
            _assignment("pack_capacity_ah", self.capacity_ah or _UNKNOWN_CAPACITY),
            _assignment("cells_in_series", self.cells or _UNKNOWN_CELLS),
            _comment("A new cell's OCV curve, with a point every 5 %, narrows the capacity most:"),
            _comment("ocv_table = [[0, VOLTS], [5, VOLTS], ..., [100, VOLTS]]"),
        ]
        if self.dbc_paths:
            lines += ["", "[can]", _assignment("dbc", DraftLine(dbcs))]
            lines += [_assignment(key, line) for key, line in self.can.items()]
            interface = DraftLine("socketcan").note("only for a live bus")
            lines.append(_assignment("interface", interface))
            lines.append(_assignment("channel", DraftLine(self._channels())))
        if self.table:
            lines += ["", "[table]", *(_assignment(*item) for item in self.table.items())]
        for pack in self.packs:
            lines += ["", "[[packs]]", _assignment("name", DraftLine(pack.name))]
            lines += [_assignment(key, DraftLine(value)) for key, value in pack.selection.items()]
            lines += [_assignment(key, line) for key, line in pack.lines.items()]
        lines += ["", "# [mqtt]", '# url = "mqtts://broker.example.com"']
        return "\n".join(lines) + "\n"

    def _channels(self) -> str | list[str]:
        buses = sorted({pack.selection.get("bus", "can0") for pack in self.packs})
        return buses if len(buses) > 1 else buses[0]


def _assignment(key: str, line: DraftLine) -> str:
    text = f"{key} = {toml_value(line.value, key)}"
    text += f"  {_comment(line.remark)}" if line.remark else ""
    return text if line.is_active else f"# {text}"


def _comment(text: str) -> str:
    return "# " + "".join(letter if letter.isprintable() else " " for letter in text)


def toml_value(value: Any, key: str = "") -> str:
    if isinstance(value, dict):
        if list(value) == ["signal"] and key != "where":
            return toml_value(value["signal"])
        pairs = (f"{_bare(name)} = {toml_value(one, name)}" for name, one in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, RawCode):
        return str(value)
    if key in ("source_address", "id_offset") and value > 0:
        return f"0x{value:02X}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _bare(key: str) -> str:
    return key if key.isascii() and key.replace("_", "a").isalnum() else toml_value(key)

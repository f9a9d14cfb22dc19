"""Where the drawing of a chip puts its rings, waveguides and ports. None of it needs Qt.

The waveguides run up and down, with each ring between two of them. What a ring drops runs the other way in the next
waveguide, so the through ports are at the bottom and at the top in turn. Rings that share waveguides lie above each
other. A long cascade is broken into several lines.
"""

import math
from dataclasses import dataclass, field
from typing import Literal

from aeflab.benchfile.schema import ChipConfig

Point = tuple[float, float]
Side = Literal["above", "below", "left", "right"]

_NARROWEST_STAGE_PX = 36
_WIDEST_STAGE_PX = 170
_TALLEST_ROW_PX = 150
_GAP_PX = 3  # between a ring and a waveguide
_FILTER_PX = 12  # the width of a splitter or a demultiplexer


@dataclass(frozen=True)
class Box:
    left: float
    top: float
    width: float
    height: float

    def contains(self, x: float, y: float) -> bool:
        return 0 <= x - self.left <= self.width and 0 <= y - self.top <= self.height


@dataclass(frozen=True)
class Ending:
    """Where a waveguide ends, and on which side its text goes. ``port`` is None if no detector is there."""

    place: Point
    side: Side
    name: str
    port: str | None = None
    room_px: float = math.inf
    """The widest text that keeps clear of its neighbours'."""


@dataclass
class ChipLayout:
    rings: dict[int, Box] = field(default_factory=dict)
    waveguides: list[list[Point]] = field(default_factory=list)
    """Each runs the way the light does."""
    endings: list[Ending] = field(default_factory=list)
    parts: list[tuple[Box, str]] = field(default_factory=list)
    """Splitters, demultiplexers, and a chip whose rings are not listed."""


@dataclass(frozen=True)
class _Line:
    """Stages side by side, each with the rings that share its waveguides."""

    stages: list[list[int]]
    channels: list[int]
    is_first: bool
    is_last: bool


def lay_out(chip: ChipConfig, area: Box, text_px: float) -> ChipLayout:
    """Within ``area``, which leaves room on the left and right for the ports' text. ``text_px`` is its height."""
    layout = ChipLayout()
    if not chip.rings:
        _add_bare_chip(layout, chip, area)
        return layout
    lines = _lines(chip, max(int(area.width // _NARROWEST_STAGE_PX) - 1, 1))
    across, rows = max(len(line.stages) for line in lines), len(lines[0].stages[0])
    stage_px = min(area.width / (across + 1), _WIDEST_STAGE_PX)
    outputs = len(chip.channels) if chip.topology.has_demultiplexer else 1
    gap_px = min(text_px + 6, 0.45 * area.height / (len(lines) + 1))
    tallest_px = max(rows * min(stage_px + 24, _TALLEST_ROW_PX), outputs * text_px)
    line_px = min((area.height - gap_px) / len(lines) - gap_px, tallest_px)
    left = area.left + (area.width - stage_px * (across + 1)) / 2
    top = area.top + (area.height - len(lines) * (line_px + gap_px) + gap_px) / 2
    inputs = []
    for number, line in enumerate(lines):
        box = Box(left, top + number * (line_px + gap_px), stage_px * (across + 1), line_px)
        # Between two lines, the through ports of both take turns.
        room_px = 0.0 if gap_px < text_px else stage_px * (2 if len(lines) == 1 else 1)
        _add_line(layout, chip, line, box, stage_px, room_px)
        if line.is_first:
            inputs.append(box.top)
    _add_input(layout, chip, left, inputs)
    return layout


def _lines(chip: ChipConfig, most_across: int) -> list[_Line]:
    every_channel = list(range(len(chip.channels)))
    if chip.topology.shares_bus:
        cascades = [([list(stage) for stage in zip(*chip.columns, strict=False)], every_channel)]
    else:
        cascades = [
            ([[ring] for ring in column], every_channel if chip.topology.shares_cascade else [channel])
            for channel, column in enumerate(chip.columns)
        ]
    lines = []
    for stages, channels in cascades:
        count = math.ceil(len(stages) / most_across)
        length = math.ceil(len(stages) / max(count, 1))
        for number in range(count):
            lines.append(_Line(stages[number * length :][:length], channels, number == 0, number == count - 1))
    return lines


def _add_line(layout: ChipLayout, chip: ChipConfig, line: _Line, box: Box, stage_px: float, room_px: float) -> None:
    labels = {port: label for label, port in chip.ports.items()}
    top, bottom, middle = box.top, box.top + box.height, box.top + box.height / 2
    for number, stage in enumerate(line.stages):
        x, runs_down = box.left + (number + 0.5) * stage_px, number % 2 == 0
        start, end = ((x, top), (x, bottom)) if runs_down else ((x, bottom), (x, top))
        layout.waveguides.append([(box.left, top), start, end] if number == 0 else [start, end])
        monitor = chip.rings[stage[0]].monitor
        port = None if monitor is None else labels[monitor]
        layout.endings.append(Ending(end, "below" if runs_down else "above", port or "", port, room_px))
        row_px, width = box.height / len(stage), stage_px - 2 * _GAP_PX
        height = min(width, row_px - min(0.2 * row_px, 20))
        for row, ring in enumerate(stage):
            layout.rings[ring] = Box(x + _GAP_PX, top + (row + 0.5) * row_px - height / 2, width, height)
    if not line.is_first:
        layout.endings.append(Ending((box.left, top), "left", "…"))
    x, right = box.left + (len(line.stages) + 0.5) * stage_px, box.left + box.width
    near, far = (top, bottom) if len(line.stages) % 2 == 0 else (bottom, top)
    if line.is_last and len(line.channels) > 1:
        bend, demultiplexer = (x + right - _FILTER_PX) / 2, Box(right - _FILTER_PX, top, _FILTER_PX, box.height)
        layout.waveguides.append([(x, near), (x, far), (bend, far), (bend, middle), (demultiplexer.left, middle)])
        layout.parts.append((demultiplexer, "demultiplexer"))
        for channel in line.channels:
            y, label = top + (channel + 0.5) * box.height / len(line.channels), labels[chip.channels[channel].output]
            layout.endings.append(Ending((right, y), "right", label, label))
    else:
        layout.waveguides.append([(x, near), (x, far), (right, far)])
        output = labels[chip.channels[line.channels[0]].output] if line.is_last else None
        layout.endings.append(Ending((right, far), "right", output or "…", output))


def _add_input(layout: ChipLayout, chip: ChipConfig, left: float, inputs: list[float]) -> None:
    lasers = len({channel.laser for channel in chip.channels})
    name = "laser" if lasers == 1 else f"{lasers} lasers"
    if len(inputs) == 1:
        layout.endings.append(Ending((left, inputs[0]), "left", name))
        return
    splitter = Box(left - _FILTER_PX, inputs[0] - 4, _FILTER_PX, inputs[-1] - inputs[0] + 8)
    layout.parts.append((splitter, "splitter"))
    layout.endings.append(Ending((splitter.left, (inputs[0] + inputs[-1]) / 2), "left", name))


def _add_bare_chip(layout: ChipLayout, chip: ChipConfig, area: Box) -> None:
    width, height = min(area.width, 4 * _WIDEST_STAGE_PX), min(0.6 * area.height, _TALLEST_ROW_PX)
    left, middle = area.left + (area.width - width) / 2, area.top + area.height / 2
    body = Box(left + width / 4, middle - height / 2, width / 2, height)
    layout.parts.append((body, "chip"))
    layout.waveguides.append([(left, middle), (body.left, middle)])
    layout.endings.append(Ending((left, middle), "left", "laser"))
    for number, label in enumerate(chip.ports):
        y = body.top + (number + 0.5) * height / len(chip.ports)
        layout.waveguides.append([(body.left + body.width, y), (left + width, y)])
        layout.endings.append(Ending((left + width, y), "right", label, label))

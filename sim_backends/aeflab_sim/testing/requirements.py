"""The bench that a test asks for, and whether another bench can stand in for it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from aeflab.bench.loading.load import config_from
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError
from aeflab.files.documents import Document
from aeflab_sim.settings.spec import parse_spec
from aeflab_sim.settings.virtual import VirtualSettings

_FILE_ONLY = ("per_ring", "faults")
_Q_TOLERANCE = 0.2  # the presets differ by 60% in Q, and rings of one preset by 5%


def _drivers(config: BenchConfig) -> set[str]:
    return {entry.driver for entry in config.instruments.values()}


# What a bench file says about each option. It cannot promise any other, such as a defect.
_STATED_IN_A_FILE: dict[str, Callable[[BenchConfig], object]] = {
    "rings": lambda config: len(config.chip.column(0)),
    "channels": lambda config: len(config.chip.channels),
    "topology": lambda config: config.chip.topology,
    "monitors": lambda config: config.chip.has_monitors,
    "tap": lambda config: config.chip.tap is not None,
    "interferometer": lambda config: config.chip.interferometer is not None,
    "reference_line": lambda config: config.chip.reference_line is not None,
    "sweep_pulses": lambda config: config.chip.sweep_pulses is not None,
    **dict.fromkeys(("rack", "laser", "attenuator", "meter", "electrodes", "heaters", "tec"), _drivers),
}


@dataclass(frozen=True)
class BenchRequirements:
    config: BenchConfig
    options: Mapping[str, object]
    """Those that the test named."""

    @classmethod
    def from_marks(cls, marks: Iterable[tuple[Sequence[object], Mapping[str, object]]]) -> Self:
        """Each mark has texts such as ``fdtd,rings=3``, and options. A later mark overrides an earlier one."""
        options: dict[str, Any] = {"preset": "high-q"}
        for texts, named in marks:
            for text in texts:
                if not isinstance(text, str):
                    raise InputError(f"{text!r} is not a preset. Give one such as 'high-q', then options by name.")
                for part in filter(None, map(str.strip, text.strip().removeprefix("sim:").split(","))):
                    key, equals, value = map(str.strip, part.partition("="))
                    options[key.lower().replace("-", "_") if equals else "preset"] = value if equals else key
            options.update(named)
        spec = ",".join(_written(key, value) for key, value in options.items() if key not in _FILE_ONLY)
        lists = {key: options[key] for key in _FILE_ONLY if key in options}
        document = Document(f"sim:{spec}", {"virtual": parse_spec(spec) | lists})
        # No text stands for a bench with such lists, so a calibration must not name one to open again.
        return cls(config_from(document, "" if lists else f"sim:{spec}"), options)

    def unmet_by(self, given: BenchConfig) -> list[str]:
        """The options that ``given`` cannot be relied on for."""
        return [_written(key, value) for key, value in self.options.items() if not self._met(key, given)]

    def _met(self, key: str, given: BenchConfig) -> bool:
        settings, chip = self.config.backend_section, self.config.chip
        if key in _STATED_IN_A_FILE:
            return _STATED_IN_A_FILE[key](self.config) == _STATED_IN_A_FILE[key](given)
        if key == "preset" and chip.trimmed is not None:
            return given.chip.trimmed is not None
        if key == "preset":
            # The reference chip stands for whichever chip the lab has.
            return settings.preset == "high-q" or math.isclose(chip.q_loaded, given.chip.q_loaded, rel_tol=_Q_TOLERANCE)
        offered = given.backend_section if isinstance(given.backend_section, VirtualSettings) else VirtualSettings()
        name = key if key in VirtualSettings.model_fields else "per_ring"
        return key == "seed" or bool(getattr(settings, name) == getattr(offered, name))


def _written(key: str, value: object) -> str:
    if isinstance(value, bool):
        value = "yes" if value else "no"
    elif isinstance(value, list | tuple):
        value = "+".join(map(str, value))
    return str(value) if key == "preset" else f"{key}={value}"

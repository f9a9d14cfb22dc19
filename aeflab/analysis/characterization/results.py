"""What a characterisation is told of the chip, and what it finds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from aeflab.analysis.characterization.estimates import Curve, Estimate
from aeflab.arrays import FloatArray
from aeflab.benchfile.topology import Topology

FORMAT_VERSION = 2
"""Version 1 lacks only keys and traces that are optional, so it is read as it is."""


class Setup(BaseModel):
    """The wiring and the first guesses that the analysis needs, as a run's result keeps them. Indices count from 0."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    format: int = FORMAT_VERSION
    measurements: tuple[str, ...]
    topology: Topology
    columns: tuple[tuple[int, ...], ...]
    channels: tuple[int, ...]
    """The channel through which each cascade is measured."""
    nominal_nm: tuple[float, ...]
    """Each cascade's resonance as drawn."""
    neighbours: tuple[tuple[int, ...], ...]
    monitors: bool
    fsr_nm: float
    q_loaded: float
    tuning_pm_per_v: float
    heater_ohm: float
    temperature_c: float
    highest_dbm: float
    electrode_span_v: float
    meter_floor_w: float
    heater_ohm_is_stated: bool = False
    """Whether the bench file gives ``heater_ohm``, which is then taken to be a heater's without its leads."""
    cold_nm: tuple[float, ...] = ()
    """Roughly where the order that each ring was measured on lies with the heaters off."""

    @property
    def rings(self) -> int:
        return len(self.neighbours)

    def column_of(self, ring: int) -> int:
        return next(index for index, column in enumerate(self.columns) if ring in column)

    @property
    def ring_nominal_nm(self) -> FloatArray:
        return np.array([self.nominal_nm[self.column_of(ring)] for ring in range(self.rings)])


@dataclass
class Characterization:
    """Estimates by name: for each ring, each cascade, each port, and the whole chip. What was not measured is absent.

    Attributes
    ----------
    setup
        The wiring of the chip.
    rings, cascades, ports, chip : dict of Estimate
        Each key ends in its unit, as ``tuning_pm_per_v`` does. The manual's page on characterising lists them.
    crosstalk : Estimate or None
        At ``[i, j]``, the shift of ring i over that of ring j, when heater j alone changes.
    port_labels
        The port of each value under ``ports``.
    loss_reference
        What the insertion loss is against.
    relaxation
        Time constants in seconds, and the share of each ring's shift that fades with each. None if none was seen.
    notes
        What was left out, and what needs care.
    curves
        The points behind the values, with their fits.
    """

    setup: Setup
    rings: dict[str, Estimate] = field(default_factory=dict)
    cascades: dict[str, Estimate] = field(default_factory=dict)
    ports: dict[str, Estimate] = field(default_factory=dict)
    chip: dict[str, Estimate] = field(default_factory=dict)
    crosstalk: Estimate | None = None
    port_labels: tuple[str, ...] = ()
    loss_reference: str | None = None
    notes: list[str] = field(default_factory=list)
    curves: dict[str, list[Curve]] = field(default_factory=dict, repr=False)
    relaxation: dict[float, FloatArray] | None = None

    def as_dict(self) -> dict[str, Any]:
        setup, crosstalk = self.setup, self.crosstalk
        channels = [setup.channels[setup.column_of(ring)] + 1 for ring in range(setup.rings)]
        return {
            "rings": [{"ring": k + 1, "channel": c, **_flat(self.rings, k)} for k, c in enumerate(channels)],
            "cascades": [{"channel": c + 1, **_flat(self.cascades, k)} for k, c in enumerate(setup.channels)],
            "ports": [{"port": label, **_flat(self.ports, k)} for k, label in enumerate(self.port_labels)],
            **_flat(self.chip, ()),
            "crosstalk": None if crosstalk is None else crosstalk.value.tolist(),
            "crosstalk_ci95": None if crosstalk is None else crosstalk.ci95.tolist(),
            "loss_reference": self.loss_reference,
            "notes": self.notes,
        }


def _flat(estimates: dict[str, Estimate], index: int | tuple[()]) -> dict[str, float]:
    pairs = (((key, found.value[index]), (f"{key}_ci95", found.ci95[index])) for key, found in estimates.items())
    return {key: float(value) for pair in pairs for key, value in pair}

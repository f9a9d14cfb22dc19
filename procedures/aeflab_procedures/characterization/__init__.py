"""Characterising a chip: each measurement alone, and all of them."""

from aeflab_procedures.characterization.parameter_sweep import ParameterSweep
from aeflab_procedures.characterization.procedures import (
    Characterize,
    MeasureDrift,
    MeasureElectrodes,
    MeasureHeaters,
    MeasureLoss,
    MeasureMeters,
    MeasurePower,
    MeasureSpectrum,
    MeasureTemperature,
)

__all__ = [
    "Characterize",
    "MeasureDrift",
    "MeasureElectrodes",
    "MeasureHeaters",
    "MeasureLoss",
    "MeasureMeters",
    "MeasurePower",
    "MeasureSpectrum",
    "MeasureTemperature",
    "ParameterSweep",
]

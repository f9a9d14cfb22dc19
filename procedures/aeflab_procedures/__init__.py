"""Procedures that move instruments, and their runner."""

from aeflab_procedures.base import BenchProcedure
from aeflab_procedures.calibration import Align, Calibrate, CalibrateAB, CalibrateC, Verify
from aeflab_procedures.characterization import (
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
from aeflab_procedures.chip_softmax import ChipSoftmax
from aeflab_procedures.loop_study import LoopStudy
from aeflab_procedures.resuming import continuation
from aeflab_procedures.runner import Outcome, run
from aeflab_procedures.softmax import Softmax
from aeflab_procedures.sweep import ResonanceSweep
from aeflab_procedures.track import Track

__all__ = [
    "Align",
    "BenchProcedure",
    "Calibrate",
    "CalibrateAB",
    "CalibrateC",
    "Characterize",
    "ChipSoftmax",
    "LoopStudy",
    "MeasureDrift",
    "MeasureElectrodes",
    "MeasureHeaters",
    "MeasureLoss",
    "MeasureMeters",
    "MeasurePower",
    "MeasureSpectrum",
    "MeasureTemperature",
    "Outcome",
    "ResonanceSweep",
    "Softmax",
    "Track",
    "Verify",
    "continuation",
    "run",
]

"""Procedures that move instruments, and their runner."""

from aeflab_procedures.calibration.procedures import Align, Calibrate, CalibrateAB, CalibrateC, Verify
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
    ParameterSweep,
)
from aeflab_procedures.diagnostics.loop_study import LoopStudy
from aeflab_procedures.diagnostics.sweep import ResonanceSweep
from aeflab_procedures.framework import parameters
from aeflab_procedures.framework.base import BenchProcedure
from aeflab_procedures.framework.outcome import Outcome
from aeflab_procedures.framework.resuming import continuation
from aeflab_procedures.framework.runner import run
from aeflab_procedures.framework.session import Session
from aeflab_procedures.softmax.function import ChipSoftmax
from aeflab_procedures.softmax.procedure import Softmax
from aeflab_procedures.tracking.procedure import Track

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
    "ParameterSweep",
    "ResonanceSweep",
    "Session",
    "Softmax",
    "Track",
    "Verify",
    "continuation",
    "parameters",
    "run",
]

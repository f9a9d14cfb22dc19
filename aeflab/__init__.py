"""Characterise, calibrate and run a microring cascade that approximates an exponential."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from aeflab.bench.bench import Bench, open_bench
    from aeflab.bench.loading.load import load_bench
    from aeflab.records.calibration import Calibration, load_calibration
    from aeflab.records.logits import read_logits
    from aeflab.records.runs import open_run

__version__ = "0.2.0"
__all__ = ["Bench", "Calibration", "load_bench", "load_calibration", "open_bench", "open_run", "read_logits"]

# Loaded on first use, so that the command line can print its help without them.
_MODULES = {
    "Bench": "bench.bench",
    "Calibration": "records.calibration",
    "load_bench": "bench.loading.load",
    "load_calibration": "records.calibration",
    "open_bench": "bench.bench",
    "open_run": "records.runs",
    "read_logits": "records.logits",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'aeflab' has no attribute '{name}'")
        return getattr(importlib.import_module(f"aeflab.{_MODULES[name]}"), name)

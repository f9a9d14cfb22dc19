"""Wafer lots: many virtual chips, calibrated blind and then judged by their true values."""

import importlib
from typing import TYPE_CHECKING

__all__ = ["Lot", "run_lot"]

if TYPE_CHECKING:
    from aeflab_lots.lot import Lot, run_lot
else:
    # Loaded on first use, since each worker imports this package and needs no plots.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'aeflab_lots' has no attribute '{name}'")
        return getattr(importlib.import_module("aeflab_lots.lot"), name)

"""The names of ``aeflab.bench.stopping.signals`` that other modules import from here."""

from aeflab.bench.stopping.signals import CTRL_C, signals_deferred, unwatch, watch

__all__ = ["CTRL_C", "signals_deferred", "unwatch", "watch"]

"""Conversions between units of optical power."""

import math


def dbm_to_w(power_dbm: float) -> float:
    return 1e-3 * math.pow(10.0, power_dbm / 10.0)


def w_to_dbm(power_w: float) -> float:
    return 10.0 * math.log10(power_w / 1e-3)


def format_power(power_w: float) -> str:
    """A power with the SI prefix that suits it, in ASCII so that any console can print it."""
    for scale, unit in ((1.0, "W"), (1e-3, "mW"), (1e-6, "uW"), (1e-9, "nW"), (1e-12, "pW")):
        if abs(power_w) >= scale:
            return f"{power_w / scale:.3g} {unit}"
    return f"{power_w / 1e-15:.3g} fW"

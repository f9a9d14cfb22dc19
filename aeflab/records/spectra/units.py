"""The units of an axis and of a power trace: from the caller, else from the name, else from the values."""

import math
import re
import unicodedata

import numpy as np
from scipy.constants import speed_of_light

from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab.records.spectra.relative_axes import DETUNING_UNITS, SCAN_UNITS

# A wavelength in nm is the value times its factor or, for a frequency, the factor over the value.
_LENGTHS = {"m": 1e9, "um": 1e3, "nm": 1.0, "pm": 1e-3, "angstrom": 0.1}
_FREQUENCIES = {
    "THz": speed_of_light * 1e-3,
    "GHz": speed_of_light,
    "MHz": speed_of_light * 1e3,
    "Hz": speed_of_light * 1e9,
    "rad/s": 2e9 * math.pi * speed_of_light,
    "cm-1": 1e7,
}
AXIS_UNITS = (*_LENGTHS, *_FREQUENCIES)
RELATIVE_UNITS = (*SCAN_UNITS, *DETUNING_UNITS)
_WATTS = {"W": 1.0, "mW": 1e-3, "uW": 1e-6, "nW": 1e-9, "pW": 1e-12}
POWER_UNITS = ("dB", "dBm", "loss-dB", *_WATTS, "linear")
INVERTED = "inverted volts"  # Some photodiode amplifiers go negative with light.

_LIGHT_NM = (200.0, 20_000.0)
_USUAL_NM = (400.0, 2600.0)  # With no unit stated, only one unit puts a value in this range.
_SYNONYMS = {"micron": "um", "microns": "um", "meters": "m", "metres": "m", "watt": "W", "watts": "W", "lin": "linear"}
_SYNONYMS |= dict.fromkeys(("v", "mv", "volts", "au", "counts"), "linear")
_SYNONYMS |= {"second": "s", "seconds": "s", "sec": "s", "volt": "V", "sequence": "samples"}
# Column names in other languages, as the English words that are looked for.
_TRANSLATIONS = {
    "波长|波長|파장|длина волны": "wavelength",
    "频率|頻率|周波数|частота": "frequency",
    "功率|パワー|光量|出力|レベル|强度|強度|мощность|интенсивность|сигнал": "power",
    "透射|透过|透過|传输|투과|пропускание": "transmission",
    "损耗|損耗|損失|插损|потери": "loss",
    "时间|時間|время": "time",
    "温度|температура": "temperature",
    "失谐|離調|отстройка": "detuning",
    "序号|番号|номер": "index",
    **{rf"\b({word})\b": unit for word, unit in (("нм|纳米", "nm"), ("мкм", "um"), ("дбм", "dbm"), ("дб", "db"))},
    **{rf"\b({word})\b": unit for word, unit in (("вт", "w"), ("мвт", "mw"), ("мквт", "uw"), ("мс", "ms"))},
    **{rf"\b({word})\b": unit for word, unit in (("тгц", "thz"), ("ггц", "ghz"), ("мгц", "mhz"))},
}
_WAVELENGTH = re.compile(r"wave ?len|wellenl|longueur|\blambda|\blam\b|\bwl|\bwvl|\bwav(es?|el)?\b|\u03bb")
_FREQUENCY = re.compile(r"\bfreq|wave ?number|\bomega\b|\bnu\b")
_DETUNING = re.compile(r"\b(detun\w*|offset|relative|rel|delta|shift)\b|\u03b4")
_TIME = re.compile(r"\b(time|elapsed|seconds?)\b")
_SCAN_VOLTAGE = re.compile(r"\b(piezo|pzt|ramp|scan|voltage|bias)\b")
_POWER = re.compile(
    r"power|\bpwr|transm|intens|thr(ough|u)|drop|signal|\bch(annel)?\b|\bdet\b|detector|\bil\b|loss|level"
)
_LOSS = re.compile(r"\bil\b|loss|atten")
_OTHER = re.compile(
    r"\b(time|timestamp|seconds|date|index|idx|points?|samples?|row|step|unnamed|temp|temperature|bias|heater|phase"
    r"|trig|trigger|delay|detuning|id)\b"
)
# The other readings of vector analysers and polarimeters: group delay, dispersion, the Jones matrix and so on.
_NEVER_POWER = re.compile(
    r"\b(phase|pdl|(so)?pmd|dgd|gd|group delay|cd|dispersion|[lq]pd|jm[ap]|jones|stokes|dop|time domain"
    r"|polari[sz]ation depend[ae]nt)\b"
)
# What tells one trace from the next: "3 dBm", "V=2 V", "R10um", "Sample 2".
_SETTING = re.compile(
    r"(\w+ ?= ?-?|(?<![A-Za-z\d]))\d+(\.\d+)? ?(dBm?|[mun]?W|[nu]m|m?V|mA|\W?[CK])\b|[A-Za-z]\d+(\.\d+)?[nu]m\b"
    r"|\b(?i:sample|step) ?\d+"
)


def _words(name: str) -> str:
    """A name in lower case with its parts spaced, and without settings such as "3 dBm"."""
    text = unicodedata.normalize("NFKC", name).replace("\u03bc", "u").replace("\u00c5", "angstrom")
    text = re.sub(r"(?i)(?<![a-z])d[ _-]?b[ _-]?m(?![a-z])", "dBm", text)  # As a change of case leaves it.
    text = _SETTING.sub(" ", text.replace("_", " "))
    text = re.sub(r"(?<=[a-z]{2})(?=dB|(?!Bm)[A-Z][a-z])", " ", text).lower().replace("a.u.", " au ")
    if not text.isascii():
        for pattern, english in _TRANSLATIONS.items():
            text = re.sub(pattern, f" {english} ", text)
    return " ".join(re.findall(r"cm\^?-1|1/cm|rad/s|[^\W\d_]+", text)).replace("1/cm", "cm-1").replace("^", "")


def _stated(name: str, units: tuple[str, ...]) -> str | None:
    known = {word: unit for word, unit in _SYNONYMS.items() if unit in units} | {unit.lower(): unit for unit in units}
    return next((known[word] for word in reversed(_words(name).split()) if word in known), None)


def _leaf(name: str) -> str:
    """The last part of a path such as ``wavelength_sweep.power``, or the one before a mere ``values``."""
    name = re.sub(r"\.(values?|data)(?=$| \()", "", name)
    return re.split(r"(?<=[\w)]{2})\.(?=[A-Za-z]\w)", name)[-1]


def names_an_axis(name: str) -> bool:
    words = _words(_leaf(name))
    if _stated(_leaf(name), POWER_UNITS[:-1]):
        return False
    return bool(_WAVELENGTH.search(words) or _FREQUENCY.search(words) or _stated(words, ("nm", "um", "THz", "GHz")))


def names_a_power(name: str) -> bool:
    return bool(_POWER.search(_words(_leaf(name))) or _stated(_leaf(name), POWER_UNITS[:-1]))


def is_never_power(name: str) -> bool:
    return bool(_NEVER_POWER.search(_words(_leaf(name))))


def relative_unit(name: str) -> str | None:
    """The unit of a series that is named as a detuning, a time or a scan's voltage, if the name tells it."""
    words = _words(_leaf(name))
    if is_never_power(name) or _POWER.search(words):
        return None
    stated = _stated(_leaf(name), RELATIVE_UNITS)
    if stated in DETUNING_UNITS or (stated is not None and stated not in ("V", "mV")):
        return stated
    if _TIME.search(words) or words == "t":
        return "s"
    return (stated or "V") if _SCAN_VOLTAGE.search(words) else None


def states_relative_unit(name: str) -> bool:
    return _stated(_leaf(name), RELATIVE_UNITS) is not None


def names_something_else(name: str) -> bool:
    words = _words(_leaf(name))
    if _NEVER_POWER.search(words):
        return True
    if _SETTING.search(_leaf(name).replace("_", " ")):
        return False
    return bool(_OTHER.search(words)) and not names_a_power(name) and not _WAVELENGTH.search(words)


def chosen_unit(unit: str | None, units: tuple[str, ...], what: str) -> str | None:
    """A caller's unit in its standard spelling."""
    found = [known for known in units if unit and known.lower() == unit.lower().replace("\u00b5", "u")]
    if unit is not None and not found:
        raise InputError(f"{unit!r} is not a known {what}. Choose from {', '.join(dict.fromkeys(units))}.")
    return found[0] if found else None


def to_nm(values: FloatArray, unit: str) -> FloatArray:
    with np.errstate(divide="ignore", over="ignore"):
        return values * _LENGTHS[unit] if unit in _LENGTHS else _FREQUENCIES[unit] / values


def axis_unit(name: str, typical: float, chosen: str | None) -> tuple[str, str] | None:
    """The unit that makes a typical value into light, and how it is known."""

    def is_light(unit: str, limits: tuple[float, float]) -> bool:
        return limits[0] <= float(to_nm(np.array(typical), unit)) <= limits[1]

    if chosen:
        return (chosen, "as given") if chosen in AXIS_UNITS and is_light(chosen, _LIGHT_NM) else None
    stated = _stated(_leaf(name), AXIS_UNITS)
    if stated and is_light(stated, _LIGHT_NM):
        return stated, "as the file says"
    words = _words(_leaf(name))
    if (stated in _FREQUENCIES and typical < 1e5) or _DETUNING.search(words) or relative_unit(name) in SCAN_UNITS:
        return None  # A detuning, a radio frequency or a time, whose size could pass for another unit's.
    lengths, frequencies = ("m", "um", "nm", "pm"), ("THz", "GHz", "MHz", "Hz")
    choices = (
        frequencies if _FREQUENCY.search(words) else lengths if _WAVELENGTH.search(words) else lengths + frequencies
    )
    fitting = [unit for unit in choices if is_light(unit, _USUAL_NM)]
    reason = f"judged by its values, though the file says {stated}" if stated else "judged by its values"
    return (fitting[0], reason) if fitting else None


def stated_power_unit(name: str, values: FloatArray) -> str | None:
    unit = _stated(_leaf(name), POWER_UNITS)
    if unit == "linear" and looks_like_db(values):
        return INVERTED if re.search(r"[(\[]m?V[)\]]", name) else None
    # Some instruments save a loss as a positive number of dB, and others call the negative transmission a loss.
    if unit in (None, "dB") and _LOSS.search(_words(_leaf(name))) and 1.0 < _typical(values) < 100.0:
        return "loss-dB"
    return unit


def preamble_power_unit(preamble: str) -> str | None:
    found = re.search(r"units?[\"' \t]*[:=,;\t](?:nm[,;\t])?[\"' \t]*(dbm|db|[munp]?w)\b", preamble, re.IGNORECASE)
    return chosen_unit(found[1], POWER_UNITS, "power unit") if found else None


def _typical(values: FloatArray) -> float:
    sample = values[:: max(1, values.size // 5000)]
    sample = sample[np.isfinite(sample)]
    return float(np.median(sample)) if sample.size else math.nan


def looks_like_db(values: FloatArray) -> bool:
    """Linear power is negative only by its noise or by a small offset."""
    finite = values[np.isfinite(values) & (np.abs(values) < 900.0)]
    if finite.size < max(3, 0.5 * np.count_nonzero(np.isfinite(values))):
        return False
    low, middle, high = float(finite.min()), _typical(finite), float(finite.max())
    noise = float(np.abs(np.diff(finite)).mean())
    if high > 40.0 or low > -0.05:
        return False
    if middle < -3.0 * noise and (middle < -1.0 or high < 0.25 * -low):
        return True
    return low < -8.0 * noise and high < (10.0 if low < -0.5 else 0.25) * -low


def to_linear(values: FloatArray, unit: str) -> FloatArray:
    """Watts where the unit says how many, else a linear ratio. An instrument's over-range code becomes NaN."""
    if unit in ("dB", "dBm", "loss-dB"):
        level_db = -values if unit == "loss-dB" else values
        with np.errstate(under="ignore"):
            return 10.0 ** (np.where(level_db < 200.0, level_db, np.nan) / 10.0) * (1e-3 if unit == "dBm" else 1.0)
    return np.where(np.abs(values) < 1e30, values, np.nan) * (-1.0 if unit == INVERTED else _WATTS.get(unit, 1.0))

"""The figures of a sweep, calibration, softmax or tracking run, as rows of text for a terminal or a page."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from aeflab.records.runs import Run
from aeflab.reports.symbols import Verbatim
from aeflab.units import format_power

Table = tuple[list[str], list[list[str]]]

MISMATCH_REMARK = "The chip differs from its bench file. The calibration used the measured values."

_RESTORED = {"held": "it still held", "trimmed": "trimmed", "realigned": "the rings were lost, and aligned again"}


def percent(fraction: float, digits: int = 3) -> str:
    return f"{100 * fraction:.{digits}g}%" if fraction < 0.99 else f"{100 * fraction:.0f}%"


def judged_error(result: Mapping[str, Any]) -> tuple[str, float]:
    """The name and the size of the error that a run's tolerance applies to."""
    if "worst_max_rel_error" in result:
        return "worst error while tracking", result["worst_max_rel_error"]
    if result.get("objective") == "softmax" and result.get("row_error"):
        return "p95 row error", result["row_error"]["p95"]
    return "max relative error", result["max_rel_error"] + (result.get("low_power_error") or 0.0)


def _spread(errors: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {percent(value, 2)}" for name, value in errors.items())


def _probes(channels: list[Mapping[str, float]]) -> str:
    return ", ".join(f"{channel['probe_nm']:.4f}" for channel in channels) + " nm"


_FACTS: list[tuple[str, str, Callable[[Any], str]]] = [
    ("port", "Port", str),
    ("fsr_nm", "FSR", "{:.4f} nm".format),
    ("objective", "Objective", str),
    ("family", "Family", str),
    ("range_l", "Logit range L", "{:g}".format),
    ("channels", "Probe", _probes),
    ("max_rel_error", "Max relative error, measured", percent),
    ("true_max_rel_error", "Max relative error, true", percent),
    (
        "low_power_error",
        "Added at a tenth of the power",
        lambda error: percent(error) if error else "nothing measurable",
    ),
    ("design_error", "Error of the design", percent),
    ("worst_max_rel_error", "Worst error, from the trims", percent),
    ("true_worst_max_rel_error", "Worst error, true", percent),
    ("true_untracked_max_rel_error", "Worst error if untracked, true", percent),
    ("restored", "Calibration", _RESTORED.__getitem__),
    ("rows_done", "Rows", str),
    ("row_error", "Row error", _spread),
    ("open_loop_row_error", "Row error, open loop", _spread),
    ("tolerance", "Tolerance", percent),
    ("passed", "Passed", lambda passed: "yes" if passed else "NO"),
    ("limited_by", "Limited by", "the {}".format),
    ("unsettled_rows", "Unsettled rows", str),
    ("rows_per_second", "Rows a bench second", "{:.3g}".format),
    ("trims", "Trims", str),
    ("realignments", "Times the rings were lost", str),
    ("trimming_fraction", "Time spent trimming", percent),
    ("bench_seconds", "Bench time", "{:.0f} s".format),
    ("total_bench_seconds", "Bench time, from cold", "{:.0f} s".format),
]

# A measured value's key ends in its unit. Longer endings come first.
_UNITS = {
    "_nm_per_w": "nm/W",
    "_pm_per_mw": "pm/mW",
    "_pm_per_v": "pm/V",
    "_pm_per_k": "pm/K",
    "_per_v": "1/V",
    "_dbm": "dBm",
    "_db": "dB",
    "_nm": "nm",
    "_pm": "pm",
    "_mw": "mW",
    "_w": "W",
    "_v": "V",
    "_s": "s",
}
_NAMES = {
    "fsr": "FSR",
    "q_loaded": "Loaded Q",
    "d_max": "D_max",
    "heater_response": "Heater, fast response",
    "heater_slow": "Heater, slow time constant",
    "heater_slow_fraction": "Heater, slow share",
    "output_lag": "Lag of a reading",
    "power_lag": "Lag of the input power",
    "power_delay": "Delay of the input power",
    "power_shift": "Shift with the input power",
    "power_scatter": "Scatter of the input power",
    "power": "Input power chosen",
    "tuning": "Electrode",
    "heater": "Heater",
    "relaxation_fraction": "Electrode, share that fades",
    "background": "Background, over the input",
    "floor": "Noise in the dark",
}
_FRACTIONS = ("_fraction", "_share", "_scatter", "relative_noise", "crosstalk")


def facts(run: Run, result: Mapping[str, Any]) -> list[tuple[str, str]]:
    kind = "simulated" if run.summary.get("simulated") else "real instruments"
    found = [(label, text(result[key])) for key, label, text in _FACTS if result.get(key) is not None]
    return [("Chip", Verbatim(f"{run.summary.get('chip')} ({kind})")), *found]


def error_budget(result: Mapping[str, Any]) -> Table | None:
    rows = [[e["cause"], percent(e["error"]), e.get("advice") or ""] for e in result.get("error_budget") or ()]
    return (["Cause of error", "Size", "What to try"], rows) if rows else None


def nominal_mismatches(result: Mapping[str, Any]) -> Table | None:
    entries = result.get("nominal_mismatches") or ()
    rows = [[Verbatim(entry["key"]), _value(entry["stated"]), _value(entry["measured"])] for entry in entries]
    return (["Key of the bench file", "Stated", "Measured"], rows) if rows else None


def measured(result: Mapping[str, Any]) -> Table | None:
    """What a calibration learnt about the chip and the rack."""
    rows = list(_measured_rows(result.get("measured") or {}))
    return (["Measured", "Value"], rows) if rows else None


def _measured_rows(values: Mapping[str, Any], prefix: str = "") -> Iterator[list[str]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _measured_rows(value, f"{prefix}{key}_")
        elif value is not None and value != []:
            ending = next((ending for ending in _UNITS if key.endswith(ending)), "")
            name = prefix + key.removesuffix(ending)
            label = _NAMES.get(name, name.replace("_", " ").capitalize())
            unit = _UNITS.get(ending, "")
            if ending == "_w" and isinstance(value, float):
                yield [label, format_power(value)]
            elif key.endswith(_FRACTIONS):
                yield [label, _spanned(value, percent)]
            else:
                yield [label, f"{_spanned(value, _value)} {unit}".rstrip()]


def _spanned(value: Any, text: Callable[[Any], str]) -> str:
    """Of a list, which has a value for each ring or channel, the least and the greatest."""
    ends = [min(value), max(value)] if isinstance(value, list) else [value]
    return " to ".join(dict.fromkeys(map(text, ends)))


def _value(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.4g}"
    return "-" if value is None else str(value)


def details(result: Mapping[str, Any]) -> Table | None:
    """A row for each ring or resonance, where the run has them."""
    if "resonances" in result:
        rows = [
            [f"{r['wavelength_nm']:.4f}", f"{r['q_loaded']:.0f}", _fixed(r["extinction_db"], 1), ", ".join(r["flags"])]
            for r in result["resonances"]
        ]
        return (["wavelength (nm)", "loaded Q", "extinction (dB)", "flags"], rows) if rows else None
    if not isinstance(result.get("rings"), list):
        return None
    header = ["ring", "heater (V)", "bias (V)", "gain (V)", "a", "b", "pm/V"]
    return header, [[str(number), *_ring_cells(ring)] for number, ring in enumerate(result["rings"], start=1)]


def _ring_cells(ring: Mapping[str, Any]) -> list[str]:
    line = ring.get("line") or {}
    fitted = [_with_sd(ring, "a", 4), _with_sd(ring, "b", 5), _with_sd(line, "pm_per_v", 2)]
    return [*(f"{ring[key]:.4f}" for key in ("heater_v", "bias_v", "gain_v")), *fitted]


def _with_sd(values: Mapping[str, Any], key: str, digits: int) -> str:
    return "" if values.get(key) is None else f"{values[key]:.{digits}f} +- {values[f'{key}_sd']:.{digits}f}"


def _fixed(value: float | None, digits: int) -> str:
    return "" if value is None else f"{value:.{digits}f}"

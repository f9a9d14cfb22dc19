"""A measured chip as a bench file with a ``virtual`` section, to rehearse on."""

import math
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import numpy as np

from aeflab.analysis.characterization import Characterization, Estimate, analyse_run
from aeflab.analysis.characterization.estimates import mean_known
from aeflab.arrays import FloatArray
from aeflab.benchfile.schema import ChipConfig
from aeflab.errors import InputError
from aeflab.files.documents import dump_document, read_document
from aeflab.files.writing import write_atomically
from aeflab.records.calibration import FILE_NAME, load_calibration
from aeflab.records.runs import BENCH, Run, open_run

_VIRTUAL_STAGE_C = 25.0  # A virtual ring's offset is stated at this temperature.
_STEADY_PM, _STEADY_DB = 0.05, 0.003  # Less wander than this is the noise of the measurement.
_LASTING_SHARE = 5 / 6  # of a virtual ring's photorefractive shift; the rest is undone by a shift to the red
_HIGHEST_Q = 1e11
_ASSUMED = {
    "fsr_nm": "the FSR",
    "d_max": "the peak drop, and how the loss is shared between the stages",
    "heater_nm_per_w": "the heaters, and the resonances when cold",
    "thermal_pm_per_k": "the shift with temperature",
    "power_pm_per_mw": "the shift with power",
    "drift_pm": "the drift",
    "heater_ohm": "the heaters' resistance",
    "stray_light": "the stray light",
    "wander_pm": "the wander of the laser, the stage and the fibres",
}
_HEAD = "# A virtual twin of a measured chip. Give this file as the --bench of any command; it reaches no instrument.\n"


def save_twin(run: Run | str | Path, path: str | Path, found: Characterization | None = None) -> None:
    """Save a characterisation as a virtual chip on the same wiring. What it did not measure keeps its nominal value.

    Parameters
    ----------
    run
        A run of ``Characterize``, or its folder.
    path
        The bench file to write.
    found
        The run's analysis, if that is at hand.

    Raises
    ------
    InputError
        If the run did not measure the rings with the chip aligned.
    """
    run = run if isinstance(run, Run) else open_run(run)
    found, path = found or analyse_run(run), Path(path)
    if not has_twin(found):
        raise InputError(
            f"{run.path}: this run did not get as far as the rings' lines, so it has no twin. "
            "That takes a whole run, on a bench with an electrode and a heater on every ring."
        )
    bench = read_document(run.path / BENCH).data
    try:
        document = _document(found, bench, _lags(run))
    except (KeyError, TypeError, IndexError) as error:
        raise InputError(f"{run.path / BENCH}: damaged ({error!r}). Restore it from a copy.") from None
    assumed = "".join(f"# Not measured, so as the bench file has it: {what}.\n" for what in _assumed(found))
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, _HEAD + assumed + dump_document(document))


def has_twin(found: Characterization) -> bool:
    return "tuning_pm_per_v" in found.rings and "loss_from_input_db" in found.cascades


def _assumed(found: Characterization) -> list[str]:
    dead = np.flatnonzero(np.isnan(found.rings["q_loaded"].value))
    missing = [what for key, what in _ASSUMED.items() if key not in found.rings | found.cascades | found.chip]
    return missing + [f"ring {ring + 1}, whose electrode is dead" for ring in dead]


def _document(found: Characterization, bench: dict[str, Any], lags: dict[str, float]) -> dict[str, Any]:
    setup, chip, limits = found.setup, dict(bench["chip"]), bench["limits"]
    nominal = {key: item.default for key, item in ChipConfig.model_fields.items()} | chip
    far = max(_clear(found, "heater_far_crosstalk"), 0.0)
    chip["name"] = f"{chip['name'][:190]}-twin"
    virtual = {
        "rings": len(setup.columns[0]),
        "channels": len(chip["channels"]),
        "topology": str(setup.topology),
        "monitors": setup.monitors,
        "resonance_nm": setup.nominal_nm[0],
        "heater_ohm": setup.heater_ohm,
        "heater_fast_s": nominal["heater_fast_s"],
        **{key: _value(found, key, nominal[key]) for key in ("fsr_nm", "heater_slow_s", "thermal_pm_per_k")},
        "heater_slow_fraction": float(
            np.clip(_value(found, "heater_slow_fraction", nominal["heater_slow_fraction"]), 0, 0.99)
        ),
        "heater_crosstalk": float(
            np.clip(_value(found, "heater_crosstalk", nominal["heater_crosstalk"]) - far, 0, 0.249)
        ),
        "heater_far_crosstalk": min(far, 0.249),
        "electrode_max_v": limits["electrode_max_v"],
        "heater_max_v": limits["heater_max_v"],
        "laser_max_dbm": float(np.clip(setup.highest_dbm, -10, 30)),
        "meter_floor_w": _short(found.ports["noise_w"].value[0]) if found.ports else nominal["meter_floor_w"],
    }
    if not nominal["temperature_controlled"]:
        virtual["ambient_c"] = setup.temperature_c
    virtual |= _rings_and_losses(found, nominal, virtual["thermal_pm_per_k"])
    virtual |= _effects(found, virtual["coupling_loss_db"]) | _drift(found)
    virtual |= _heater_circuit(found) | _surroundings(found, virtual["thermal_pm_per_k"]) | lags
    if found.relaxation:
        virtual["fast_relaxation_s"] = [_short(constant_s) for constant_s in found.relaxation]
        for ring, shares in zip(virtual["per_ring"], np.array(list(found.relaxation.values())).T, strict=True):
            ring["relaxation"] = [_short(share) for share in np.clip(np.nan_to_num(shares), 0.0, 0.5)]
    virtual["per_ring"] = virtual.pop("per_ring")
    return {
        "format": bench["format"],
        "name": "twin",
        "backend": "sim",
        "virtual": virtual,
        **_rack(bench, chip, found),
    }


def _rack(bench: dict[str, Any], chip: dict[str, Any], found: Characterization) -> dict[str, Any]:
    """The lab's own rack where all of it has emulators; otherwise the virtual bench brings one."""
    emulated = {point.name for point in distribution("aeflab").entry_points if point.group == "aeflab.drivers"}
    if any(entry["driver"] not in emulated for entry in bench["instruments"].values()):
        own = {key: value for key, value in chip.items() if key not in ("channels", "rings", "sweep_laser")}
        return {"chip": own, "limits": bench["limits"]}
    if found.setup.topology.shares_bus:
        drawn = zip(chip["channels"], found.setup.nominal_nm, strict=True)
        chip = chip | {"channels": [channel | {"resonance_nm": drawn_nm} for channel, drawn_nm in drawn]}
    instruments = {name: entry | {"resource": f"SIM::{name}"} for name, entry in bench["instruments"].items()}
    return {"instruments": instruments, "chip": chip, "limits": bench["limits"]}


def _rings_and_losses(found: Characterization, chip: dict[str, Any], thermal_pm_per_k: float) -> dict[str, Any]:
    setup = found.setup
    q_loaded = _each(found, "q_loaded", setup.q_loaded)
    root = np.sqrt(np.minimum(_each(found, "d_max", _assumed_drop(found, chip["drop_peak"])), 1.0))
    drawn_nm = setup.ring_nominal_nm if setup.topology.shares_bus else np.full(setup.rings, setup.nominal_nm[0])
    warmer_pm = thermal_pm_per_k * (setup.temperature_c - _VIRTUAL_STAGE_C)
    coupling_db, stages_db = _losses_db(found, chip, -20 * np.log10(root))
    columns = {
        "offset_pm": 1e3 * (_each(found, "resonance_nm", drawn_nm) - drawn_nm) - warmer_pm,
        "q_intrinsic": q_loaded / np.maximum(1 - root, q_loaded / _HIGHEST_Q),
        "q_external": q_loaded / root,
        "tuning_pm_per_v": _each(found, "tuning_pm_per_v", 0.0),
        "heater_nm_per_w": _each(found, "heater_nm_per_w", chip["heater_nm_per_w"]),
        "stage_loss_db": stages_db,
    }
    q_intrinsic, q_external = (float(np.median(columns[key])) for key in ("q_intrinsic", "q_external"))
    return {
        "q_intrinsic": _short(q_intrinsic),
        "q_external": _short(q_external),
        # Every loss is in the coupling and the stages.
        "coupling_loss_db": _short(coupling_db),
        "stage_transmission": 1.0,
        **({"splitter_loss_db": 0.0, "splitter_imbalance_db": 0.0} if setup.topology.splits_one_laser else {}),
        **({"demux_loss_db": 0.0} if setup.topology.has_demultiplexer else {}),
        "per_ring": [
            {"ring": ring + 1, **{key: _short(values[ring]) for key, values in columns.items()}}
            for ring in range(setup.rings)
        ],
    }


def _assumed_drop(found: Characterization, nominal: float) -> float:
    """The nominal peak drop, or more if the chip passes more light than that would."""
    least_db = float(found.cascades["loss_from_input_db"].value.min())
    return max(nominal, math.pow(10, -least_db / 10 / len(found.setup.columns[0])))


def _losses_db(found: Characterization, chip: dict[str, Any], rings_db: FloatArray) -> tuple[float, FloatArray]:
    """The loss that all cascades share, and each stage's, such that every cascade loses what it was measured to."""
    setup, columns = found.setup, np.array(found.setup.columns)
    split_db = 10 * math.log10(len(columns)) if setup.topology.splits_one_laser else 0.0
    outside_db = found.cascades["loss_from_input_db"].value - rings_db[columns].sum(axis=1) - split_db
    coupling = found.cascades.get("coupling_loss_db", Estimate.of(np.full(len(columns), np.nan)))
    before_db = np.nan_to_num(coupling.value, nan=chip["coupling_loss_db"]) - split_db
    coupling_db = max(float(np.minimum(before_db, outside_db).min()), 0.0)
    stages_db = _each(found, "stage_loss_db", chip["stage_loss_db"])
    stages_db[columns[:, 0]] += np.maximum(before_db - coupling_db, 0.0)
    shares = np.maximum(stages_db[columns], 1e-6)
    stages_db[columns] = np.maximum(outside_db - coupling_db, 0.0)[:, None] * shares / shares.sum(axis=1, keepdims=True)
    return coupling_db, stages_db


def _effects(found: Characterization, coupling_db: float) -> dict[str, float]:
    """Those that stand clear of zero. A virtual chip has one value of each for all its rings."""
    effects, pm_per_v = {}, np.abs(found.rings["tuning_pm_per_v"].value)
    if (curvature := _pooled(found.rings["curvature_per_v"])).is_clear:
        effects["tuning_curvature_per_v"] = _short(curvature.value)
    if "hysteresis_width_v" in found.chip:
        width_v = float(found.chip["hysteresis_width_v"].value)
        fraction = mean_known(found.rings["hysteresis_pm"].value / pm_per_v) / width_v
        effects |= {"hysteresis_fraction": _short(np.clip(fraction, 0, 0.99)), "hysteresis_width_v": _short(width_v)}
    if "power_pm_per_mw" in found.rings:
        slopes, first = found.rings["power_pm_per_mw"], [column[0] for column in found.setup.columns]
        if (slope := _pooled(Estimate.of(slopes.value[first], slopes.ci95[first]))).is_clear:
            # The first ring gets what one of the two facets lets in.
            arms = len(first) if found.setup.topology.splits_one_laser else 1
            pm_per_mw = float(slope.value) * arms * 10 ** (coupling_db / 20)
            if pm_per_mw > 0:
                effects["power_shift_pm_per_mw"] = _short(pm_per_mw)
            else:
                # A shift to the blue is photorefraction, which goes by the power that circulates.
                q_loaded = mean_known(found.rings["q_loaded"].value[first])
                build_up = q_loaded * found.setup.fsr_nm / found.setup.nominal_nm[0] / math.pi
                effects["photorefraction_pm_per_mw"] = min(_short(-pm_per_mw / _LASTING_SHARE / build_up), 10.0)
    if "split_half_widths" in found.rings:
        squared, fano = (mean_known(found.rings[key].value ** 2) for key in ("split_half_widths", "fano_field"))
        effects |= {"backscatter_half_widths": _short(squared**0.5), "bus_leak_field": min(_short(fano**0.5), 0.5)}
    return effects


def _drift(found: Characterization) -> dict[str, Any]:
    clear = {key: _short(estimate.value) for key, estimate in found.chip.items() if estimate.is_clear}
    relaxes = "relaxation_s" in found.chip and found.chip["relaxation_fraction"].value > 0
    if not relaxes and "walk_pm_per_root_hour" not in clear:
        return {}
    drift: dict[str, Any] = {"drift": "typical", "walk_pm_per_root_hour": clear.get("walk_pm_per_root_hour", 0.0)}
    if "light_wander_db" in found.chip:
        drift["coupling_wander_db"] = 0.0  # the measured wander takes its place
    if not relaxes:
        return drift | {"relaxation_fraction": 0.0}
    fraction = min(_value(found, "relaxation_fraction", 0.0), 0.99)
    return drift | {"relaxation_fraction": fraction, "relaxation_s": _value(found, "relaxation_s", 0.0)}


def _heater_circuit(found: Characterization) -> dict[str, float]:
    if "heater_ohm" not in found.rings:
        return {}
    lead_ohm, rise = _value(found, "heater_lead_ohm", 0.0), _pooled(found.rings["heater_ohm_rise"])
    return {
        "heater_ohm": _short(np.nanmedian(found.rings["heater_ohm"].value) - lead_ohm),
        "heater_lead_ohm": lead_ohm,
        "heater_ground_ohm": max(_clear(found, "heater_ground_ohm"), 0.0),
        "heater_ohm_rise": _short(np.clip(rise.value, 0, 1)) if rise.is_clear else 0.0,
    }


def _surroundings(found: Characterization, thermal_pm_per_k: float) -> dict[str, float]:
    """The stray light, and the wander. Its fast part is put down to the laser, and the rest to the stage."""
    keys = {}
    if "stray_light_db" in found.cascades:
        keys["stray_light"] = min(_short(10 ** (mean_known(found.cascades["stray_light_db"].value) / 10)), 0.01)
    if (wander_pm := _value(found, "wander_pm", 0.0)) > _STEADY_PM:
        jitter_pm = min(_value(found, "jitter_pm", 0.0), wander_pm)
        stage_k = math.sqrt(wander_pm**2 - jitter_pm**2) / thermal_pm_per_k
        keys |= {"laser_jitter_pm": jitter_pm, "tec_wander_k": _short(stage_k)}
    if (light_db := _value(found, "light_wander_db", 0.0)) > _STEADY_DB:
        keys["fibre_wander_db"] = min(light_db, 10.0)
    return keys


def _lags(run: Run) -> dict[str, float]:
    """Of the electrodes' source and the attenuator, as the alignment timed them."""
    if not (run.path / FILE_NAME).is_file():
        return {}
    measured = load_calibration(run.path).measured
    lags_s = {"dac_filter_s": measured.output_lag_s, "attenuator_lag_s": measured.power_lag_s}
    return {key: _short(lag_s) for key, lag_s in lags_s.items() if lag_s}


def _clear(found: Characterization, key: str) -> float:
    """The value if it stands clear of zero, and otherwise 0."""
    return _short(found.chip[key].value) if key in found.chip and found.chip[key].is_clear else 0.0


def _pooled(estimate: Estimate) -> Estimate:
    return Estimate.of(mean_known(estimate.value), mean_known(estimate.ci95))


def _value(found: Characterization, key: str, nominal: float) -> float:
    known = key in found.chip and np.isfinite(found.chip[key].value)
    return _short(found.chip[key].value) if known else nominal


def _each(found: Characterization, key: str, nominal: float | FloatArray) -> FloatArray:
    values = found.rings[key].value if key in found.rings else np.full(found.setup.rings, np.nan)
    return np.where(np.isfinite(values), values, nominal)


def _short(value: float | FloatArray) -> float:
    return float(f"{float(value):.6g}")

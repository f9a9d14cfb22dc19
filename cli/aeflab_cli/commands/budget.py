import math
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from aeflab.errors import InputError
from aeflab.units import format_power
from aeflab_cli import designing as flags
from aeflab_cli.console import MODEL_PANEL, JsonOption, PlotOption, show, table, wrapped
from aeflab_cli.designing import option

if TYPE_CHECKING:
    from aeflab.model.budget import Losses, Readout, Voltages
    from aeflab.model.design import Design
    from aeflab.model.energy import Energy
    from aeflab.model.ring import Ring

PANEL = MODEL_PANEL

_Output = tuple[dict[str, object], str]
_RING, _LIGHT, _ENERGY = "The ring and its electrode", "The light and the meter", "The energy"
_TABLE_Q = (5_000, 10_000, 12_500, 15_500, 20_000, 25_200, 30_000, 50_000)


def command(
    rings: flags.RingsOption = None,
    max_error: flags.MaxErrorOption = None,
    range_l: flags.RangeOption = 8.0,
    family: flags.FamilyOption = "identical",
    max_swing: flags.SwingOption = None,
    finesse: flags.FinesseOption = math.inf,
    max_flank_loss: flags.FlankOption = None,
    a: flags.AOption = None,
    b: flags.BOption = None,
    preset: Annotated[str, option("--preset", "The ring to start from: fdtd or high-q.", _RING)] = "high-q",
    q_intrinsic: Annotated[float | None, option("--q-intrinsic", "Q_i in place of the preset's.", _RING)] = None,
    q_external: Annotated[float | None, option("--q-external", "Q_ext, of both couplers together.", _RING)] = None,
    material_loss: Annotated[
        float | None, option("--material-loss", "Take Q_i from the Q budget for this absorption, in dB/cm.", _RING)
    ] = None,
    distance: Annotated[float, option("--electrode-distance", "Half the electrodes' gap, in um.", _RING)] = 2.5,
    overlap: Annotated[float, option("--overlap", "Of the electrode's field with the light.", _RING)] = 0.7,
    fill_factor: Annotated[
        float | None, option("--fill-factor", "Of the electrode around the ring, if not the paper's 1/pi.", _RING)
    ] = None,
    input_mw: Annotated[float, option("--input-mw", "The power into one channel's fibre.", _LIGHT)] = 0.1,
    coupling: Annotated[float, option("--coupling", "The transmission from ring to ring.", _LIGHT)] = 0.9,
    stage_loss: Annotated[float, option("--stage-loss", "Propagation loss of a stage, in dB.", _LIGHT)] = 0.12,
    fibre_loss: Annotated[float, option("--fibre-loss", "Of both facets together, in dB.", _LIGHT)] = 3.0,
    floor_pw: Annotated[float, option("--floor-pw", "The meter's noise floor at 0.1 s.", _LIGHT)] = 1.0,
    averaging: Annotated[float, option("--averaging", "The meter's averaging time, in seconds.", _LIGHT)] = 0.1,
    rate_ghz: Annotated[float, option("--rate-ghz", "Operations a nanosecond.", _ENERGY)] = 10.0,
    capacitance_ff: Annotated[float, option("--capacitance-ff", "Of one ring's electrode.", _ENERGY)] = 18.0,
    tables: Annotated[bool, typer.Option("--table", help="Add the Q budget, and loss and energy against Q.")] = False,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Work out a design's Q, voltages, losses, signal to noise and energy, and whether it can be read out.

    With no flags it takes the paper's 10 identical high-Q rings.

    Example: aeflab budget --rings 5 --family per-ring --max-swing 5.3 --input-mw 1
    """
    from aeflab.model.budget import Meter, drive_voltages, loss_budget, readout
    from aeflab.model.energy import energy_per_operation
    from aeflab.model.ring import Electrode

    electrode = Electrode(distance, overlap, Electrode.fill_factor if fill_factor is None else fill_factor)
    ring = _ring(preset, q_intrinsic, q_external, material_loss, electrode.tuning_pm_per_v())
    meter, input_w, rate_hz = Meter(floor_w=floor_pw * 1e-12, averaging_s=averaging), input_mw / 1000, rate_ghz * 1e9
    limits = flags.Limits(max_swing, finesse, max_flank_loss)
    design = flags.choose_design(rings, max_error, range_l, family, limits, a, b)
    volts = drive_voltages(design, ring.b_v)
    losses = loss_budget(design, ring.d_max, coupling=coupling, stage_loss_db=stage_loss, fibre_loss_db=fibre_loss)
    light = readout(design, losses, input_w, meter, finesse)
    energy_of = partial(energy_per_operation, input_w=input_w, rate_hz=rate_hz, capacitance_ff=capacitance_ff)
    parts = [
        (flags.design_json(design), flags.headline(design)),
        _ring_part(ring, volts),
        _loss_part(losses),
        _readout_part(light, input_w),
        _energy_part(energy_of(volts), light, rate_hz),
    ]
    if tables:
        parts += [_q_budget_table(), _projection_table(ring, design), _energy_table(ring, design, energy_of)]
    result = {key: value for entries, _ in parts for key, value in entries.items()}
    if plot:
        from aeflab.reports.models.design_plots import budget_figure

        result["plot"] = flags.save_plot(budget_figure(losses, light, meter, energy_of(volts)), plot)
    show(result, wrapped("\n\n".join(text for _, text in parts)), as_json=as_json)


def _ring(
    preset: str, q_intrinsic: float | None, q_external: float | None, material_loss: float | None, pm_per_v: float
) -> "Ring":
    from aeflab.model.quality import q_budget
    from aeflab.model.ring import RING_PRESETS

    if (start := RING_PRESETS.get(preset.strip().lower())) is None:
        raise InputError(f"--preset is {preset!r}. Choose {' or '.join(RING_PRESETS)}.")
    if material_loss is not None:
        if q_intrinsic is not None:
            raise InputError("--q-intrinsic and --material-loss each set Q_i. Give only one of them.")
        q_intrinsic = q_budget(material_loss).q_intrinsic
    return replace(
        start,
        q_intrinsic=start.q_intrinsic if q_intrinsic is None else q_intrinsic,
        q_external=start.q_external if q_external is None else q_external,
        tuning_pm_per_v=pm_per_v,
    )


def _ring_part(ring: "Ring", volts: "Voltages") -> _Output:
    derived = {"q_loaded": ring.q_loaded, "d_max": ring.d_max, "finesse": ring.finesse, "b_v": ring.b_v}
    return {"ring": {**asdict(ring), **derived}, **asdict(volts)}, (
        f"Ring: Q_i {ring.q_intrinsic:,.0f} and Q_ext {ring.q_external:,.0f} give Q_L {ring.q_loaded:,.0f}, "
        f"D_max {ring.d_max:.3f} and finesse {ring.finesse:.0f}.\n"
        f"Electrode: {ring.tuning_pm_per_v:.2f} pm/V, so b_V = {ring.b_v:.4f} half-widths a volt.\n"
        f"Voltages: up to {max(map(abs, volts.bias_v)):.2f} V of bias and {max(volts.control_v):.2f} V of control."
    )


def _loss_part(losses: "Losses") -> _Output:
    rows = {
        "on resonance, D_max^N": losses.resonance_db,
        "between rings": losses.between_rings_db,
        "propagation": losses.propagation_db,
        "fibre coupling": losses.fibre_db,
        "the paper's total": losses.paper_total_db,
        "flank, which it omits": losses.flank_db,
        "total": losses.total_db,
    }
    entry = {**asdict(losses), "paper_total_db": losses.paper_total_db, "total_db": losses.total_db}
    return {"losses": entry}, table(("Loss at I = L", "   dB"), [(name, f"{db:5.1f}") for name, db in rows.items()])


def _readout_part(light: "Readout", input_w: float) -> _Output:
    from aeflab.model.budget import LEAST_SNR

    if light.readable:
        verdict = "This design can be read out."
        if light.noise_limited:
            verdict += f" At I = 0 the noise, {flags.percent(1 / light.bottom_snr)}, is more than the design's error."
    else:
        verdict = f"This design cannot be read out: its weakest output needs a signal to noise of {LEAST_SNR:g}. "
        if light.needed_input_w < math.inf:
            verdict += f"That takes {format_power(light.needed_input_w)} at the input, fewer rings, or less flank loss."
        else:
            verdict += "No input power gives that on one range of the meter. Average for longer, or shorten L."
    rows = [
        ("I = L", format_power(light.top_w), f"{light.top_snr:.4g}"),
        ("I = 0", format_power(light.bottom_w), f"{light.bottom_snr:.4g}"),
    ]
    text = table((f"With {format_power(input_w)} in", "output", "signal to noise"), rows)
    entry = {"input_w": input_w, **asdict(light)}
    return {"readable": entry.pop("readable"), "verdict": verdict, "readout": entry}, f"{text}\n{verdict}"


def _energy_part(energy: "Energy", light: "Readout", rate_hz: float) -> _Output:
    from aeflab.model.energy import RIVALS, photons_per_operation

    photons = photons_per_operation(light.top_w, rate_hz)
    entry = {
        **asdict(energy),
        "total_pj": energy.total_pj,
        "with_thermal_pj": energy.with_thermal_pj,
        "top_photons": photons,
        "rivals": [{**asdict(rival), "advantage": energy.advantage(rival)} for rival in RIVALS],
    }
    rows = [
        (
            rival.name,
            f"{rival.energy_pj:.3g}",
            f"{rival.rate_hz / 1e6:g}",
            "{:.3g} to {:.3g}".format(*energy.advantage(rival)),
        )
        for rival in RIVALS
    ]
    return {"energy": entry}, (
        f"Energy of one exponential at {rate_hz / 1e9:g} GHz: electrodes {energy.electrodes_pj:.2f} + laser "
        f"{energy.laser_pj:.2f} + detector {energy.detector_pj:.2f} = {energy.total_pj:.2f} pJ.\n"
        f"With thermal holding it is {energy.with_thermal_pj[0]:.2f} to {energy.with_thermal_pj[1]:.2f} pJ.\n"
        f"At that rate the brightest output holds {photons:.3g} photons, so shot noise caps its signal to noise at "
        f"{math.sqrt(photons):.3g}.\n\n{table(('Rival', 'pJ', 'MHz', 'times this cascade'), rows)}"
    )


def _q_budget_table() -> _Output:
    from aeflab.model.quality import MATERIAL_LOSS_DB_PER_CM, q_budget

    budgets = [(name, loss, asdict(q_budget(loss))) for name, loss in MATERIAL_LOSS_DB_PER_CM.items()]
    rows = [(name, loss, *(f"{q:.2e}" for q in budget.values())) for name, loss, budget in budgets]
    entries = [{"material": name, "loss_db_per_cm": loss, **budget} for name, loss, budget in budgets]
    return {"q_budget": entries}, table(("Material", "dB/cm", "Q_bend", "Q_leak", "Q_abs", "Q_i"), rows)


def _projection_table(ring: "Ring", design: "Design") -> _Output:
    from aeflab.model.budget import loss_budget
    from aeflab.model.quality import PROJECTED_Q

    entries, rows = [], []
    for name, q_intrinsic in PROJECTED_Q.items():
        d_max = replace(ring, q_intrinsic=q_intrinsic).d_max
        loss_db = loss_budget(design, d_max).resonance_db
        entries.append({"projection": name, "q_intrinsic": q_intrinsic, "d_max": d_max, "resonance_db": loss_db})
        rows.append((name, f"{q_intrinsic:.3g}", f"{d_max:.2f}", f"{loss_db:.2f}"))
    return {"projections": entries}, table(("Projection", "Q_i", "D_max", f"D_max^{design.rings} (dB)"), rows)


def _energy_table(ring: "Ring", design: "Design", energy_of: Callable[["Voltages"], "Energy"]) -> _Output:
    from aeflab.model.budget import drive_voltages
    from aeflab.model.ring import half_widths_per_volt

    entries, rows = [], []
    for q_loaded in _TABLE_Q:
        volts = drive_voltages(design, half_widths_per_volt(q_loaded, ring.tuning_pm_per_v))
        figures = {
            "control_v": max(volts.control_v),
            "bias_v": max(map(abs, volts.bias_v)),
            "electrodes_pj": energy_of(volts).electrodes_pj,
            "total_pj": energy_of(volts).total_pj,
        }
        entries.append({"q_loaded": q_loaded, **figures})
        rows.append((f"{q_loaded:,}", *(f"{value:.2f}" for value in figures.values())))
    return {"energy_by_q": entries}, table(("Q_L", "control (V)", "bias (V)", "electrodes (pJ)", "total (pJ)"), rows)

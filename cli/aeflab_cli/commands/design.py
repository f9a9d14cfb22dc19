import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aeflab.errors import InputError
from aeflab_cli import designing as flags
from aeflab_cli.console import MODEL_PANEL, JsonOption, PlotOption, show, table
from aeflab_cli.designing import Limits, as_family, design_json, percent, save_plot

if TYPE_CHECKING:
    from aeflab.model.design import Design

PANEL = MODEL_PANEL

_Output = tuple[dict[str, object], str]

# The paper's depths for identical rings. The other families need far fewer.
_TABLE_DEPTHS = {"identical": (3, 5, 7, 8, 10, 12, 15, 17, 20, 25, 30, 32), "common-slope": tuple(range(4, 11))}
_MAP_DEPTHS = {"identical": (5, 10, 20, 30), "common-slope": (5, 8, 10, 14)}
_MAP_RANGES = (8.0, 12.0, 16.0)
_DAC_SPAN_V = 20.0


def command(
    rings: flags.RingsOption = None,
    max_error: flags.MaxErrorOption = None,
    range_l: flags.RangeOption = 8.0,
    family: flags.FamilyOption = "per-ring",
    max_swing: flags.SwingOption = None,
    finesse: flags.FinesseOption = math.inf,
    max_flank_loss: flags.FlankOption = None,
    q_loaded: Annotated[float, typer.Option("--q", help="The loaded Q that voltages are given for.")] = 25_200.0,
    row: Annotated[
        str | None, typer.Option("--row", metavar="LIST", help="Logits to send through the design, as --row=-3.2,1.2.")
    ] = None,
    depth_table: Annotated[bool, typer.Option("--table", help="Tabulate many depths, and the fewest rings.")] = False,
    range_map: Annotated[bool, typer.Option("--map", help="Tabulate the error by depth at L = 8, 12 and 16.")] = False,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fit a cascade to the exponential: each ring's detuning a and slope b, the error, the loss and the voltages.

    Example: aeflab design --rings 5 --range 8 --family per-ring --max-swing 5.3
    """
    if (rings is not None) + (max_error is not None) + depth_table + range_map != 1:
        raise InputError("say what to design: give just one of --rings, --max-error, --table and --map.")
    if row is not None and (depth_table or range_map):
        raise InputError("--row needs one design. Give --rings or --max-error with it.")
    from aeflab.model.ring import half_widths_per_volt

    limits, b_v = Limits(max_swing, finesse, max_flank_loss), half_widths_per_volt(q_loaded)
    if range_map:
        result, text = _range_map(family, limits, plot)
    elif depth_table:
        result, text = _depth_table(range_l, family, limits, b_v, plot)
    else:
        design = flags.choose_design(rings, max_error, range_l, family, limits)
        parts = [_one_design(design, finesse, b_v), _rules(design, max_error, max_swing)]
        parts += [_worked_row(design, finesse, row)] if row is not None else []
        result = {key: value for entries, _ in parts for key, value in entries.items()}
        text = "\n\n".join(words for _, words in parts)
        if plot:
            from aeflab.reports.models.design_plots import design_figure

            result["plot"] = save_plot(design_figure(design, finesse), plot)
    if not range_map:
        result |= {"q_loaded": q_loaded, "b_v": b_v}
        text += f"\n\nVoltages are for a loaded Q of {q_loaded:,.0f}: b_V = {b_v:.4f} half-widths a volt."
    show(result, text, as_json=as_json)


def _facts(design: "Design", finesse: float, b_v: float) -> tuple[dict[str, object], float]:
    """A design's JSON, and its mean relative error."""
    import numpy as np

    from aeflab.model.budget import drive_voltages

    mean = float(np.abs(design.relative_errors(np.linspace(0, design.range_l, 2001), finesse)).mean())
    return {**design_json(design), "mean_rel_error": mean, **asdict(drive_voltages(design, b_v))}, mean


def _one_design(design: "Design", finesse: float, b_v: float) -> _Output:
    from aeflab.model.budget import drive_voltages

    result, mean = _facts(design, finesse, b_v)
    volts = drive_voltages(design, b_v)
    names = ["all"] if design.family == "identical" else [str(ring + 1) for ring in range(design.rings)]
    rows = [
        (name, f"{a:.4f}", f"{b:.5f}", f"{b * design.range_l:.3f}", f"{bias_v:.2f}", f"{control_v:.2f}")
        for name, a, b, bias_v, control_v in zip(names, design.a, design.b, volts.bias_v, volts.control_v, strict=False)
    ]
    lines = [
        flags.headline(design),
        f"scale C = {design.scale:.5g}, mean relative error {percent(mean)}\n",
        table(("ring", "a", "b", "swing", "bias (V)", "control (V)"), rows),
    ]
    if max(volts.control_v) > _DAC_SPAN_V:
        lines.append(
            f"\nThe widest swing takes {max(volts.control_v):.1f} V, more than a +-10 V source has. "
            f"--max-swing {math.floor(100 * _DAC_SPAN_V * b_v) / 100:g} keeps within it."
        )
    return result, "\n".join(lines)


def _rules(design: "Design", max_error: float | None, max_swing: float | None) -> _Output:
    from aeflab.model import depth

    error = max(design.max_rel_error, depth.LEAST_ERROR) if max_error is None else max_error
    max_slope = math.inf if max_swing is None else max_swing / design.range_l
    a, b = depth.flank_start(design.rings, design.range_l, max_slope)
    total = depth.slope_sum(design)
    estimate = depth.depth_estimate(design.range_l, error, max_slope)
    bound = depth.screening_bound(design.range_l, error, b)
    result: dict[str, object] = {
        "flank_start": {"a": a, "b": b},
        "slope_sum": total,
        "depth_estimate": estimate,
        "screening_bound": bound,
    }
    rows = [
        ("slope condition", f"the slopes add up to {total:.3f}, " + ("at least" if total >= 1 else "SHORT of") + " 1"),
        ("flank start", f"a = {a:.4f}, b = {b:.5f}"),
        ("depth estimate", f"{estimate:,} identical rings for {percent(error)}"),
        ("screening bound", f"{bound:,} identical rings of that b"),
    ]
    return result, table(("The paper's rules", ""), rows)


def _worked_row(design: "Design", finesse: float, row: str) -> _Output:
    import numpy as np

    from aeflab.model.mapping import control_levels

    logits = np.array(flags.numbers(row, "--row"))
    sent, levels = control_levels(logits, design.range_l, "clamp")
    targets, found = np.exp(levels - design.range_l), design.transfer(levels, finesse)
    entries = [
        {"logit": logit, "control": level, "target": target, "output": output, "rel_error": output / target - 1}
        for logit, level, target, output in zip(logits[sent], levels, targets, found, strict=True)
    ]
    rows = [
        (f"{e['logit']:g}", f"{e['control']:g}", f"{e['target']:.4e}", f"{e['output']:.4e}", f"{e['rel_error']:+.3%}")
        for e in entries
    ]
    return {"row": entries}, table(("logit", "I", "exp(I - L)", "C y(I)", "error"), rows)


def _depth_table(range_l: float, family: str, limits: Limits, b_v: float, plot: Path | None) -> _Output:
    from aeflab.model.depth import depth_thresholds

    depths = _TABLE_DEPTHS.get(as_family(family), range(3, 9))
    designs = [flags.choose_design(rings, None, range_l, family, limits) for rings in depths]
    facts = [_facts(design, limits.finesse, b_v) for design in designs]
    thresholds = depth_thresholds(range_l, as_family(family), **asdict(limits))
    result: dict[str, object] = {
        "designs": [entry for entry, _ in facts],
        "thresholds": [{"max_error": error, "rings": rings} for error, rings in thresholds.items()],
    }
    if plot:
        from aeflab.reports.models.design_plots import depth_figure

        result["plot"] = save_plot(depth_figure(designs, limits.finesse), plot)
    rows = [
        (
            *(design.rings, f"{min(design.a):.4f}", f"{max(design.b):.5f}"),
            *(percent(design.max_rel_error), percent(mean), f"{design.flank_loss_db:.1f}"),
            *(f"{min(design.a) / b_v:.1f}", f"{max(design.b) * range_l / b_v:.1f}"),
        )
        for design, (_, mean) in zip(designs, facts, strict=True)
    ]
    header = ("rings", "least a", "most b", "max error", "mean error", "flank (dB)", "bias (V)", "control (V)")
    fewest = table(
        ("error", "fewest rings"), [(f"{100 * error:g}%", rings or "none") for error, rings in thresholds.items()]
    )
    return result, f"{designs[0].family} designs at L = {range_l:g}\n\n{table(header, rows)}\n\n{fewest}"


def _range_map(family: str, limits: Limits, plot: Path | None) -> _Output:
    depths = _MAP_DEPTHS.get(as_family(family), (4, 5, 7, 10))
    designs = {size: [flags.choose_design(n, None, size, family, limits) for n in depths] for size in _MAP_RANGES}
    result: dict[str, object] = {"designs": [design_json(design) for row in designs.values() for design in row]}
    if plot:
        from aeflab.reports.models.design_plots import range_map_figure

        result["plot"] = save_plot(range_map_figure(designs), plot)
    rows = [(f"{size:g}", *(percent(design.max_rel_error) for design in row)) for size, row in designs.items()]
    errors = table(("L", *(f"{rings} rings" for rings in depths)), rows)
    return result, f"Max relative error of {as_family(family)} designs\n\n{errors}"

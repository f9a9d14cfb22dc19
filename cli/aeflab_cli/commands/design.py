"""``aeflab design``"""

import math
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from aeflab.errors import InputError
from aeflab_cli import designing as flags
from aeflab_cli.console import MODEL_PANEL, JsonOption, PlotOption, show, table, wrapped
from aeflab_cli.designing import Limits, as_family, design_json, percent, save_plot

if TYPE_CHECKING:
    from aeflab.model.design import Design
    from aeflab.model.softmax_design import SoftmaxDesign
    from aeflab.model.tradeoffs import Objective, Request

PANEL = MODEL_PANEL

_Output = tuple[dict[str, object], str]

# The paper's depths for identical rings. The other families need far fewer.
_TABLE_DEPTHS = {"identical": (3, 5, 7, 8, 10, 12, 15, 17, 20, 25, 30, 32), "common-slope": tuple(range(4, 11))}
_MAP_DEPTHS = {"identical": (5, 10, 20, 30), "common-slope": (5, 8, 10, 14)}
_MAP_RANGES = (8.0, 12.0, 16.0)
_DAC_SPAN_V = 20.0
_ROWS_PANEL, _VOLTS_PANEL = "The objective", "Volts"

ObjectiveOption = Annotated[
    str, flags.option("--objective", "exp: least max relative error. softmax: least row error.", _ROWS_PANEL, "NAME")
]
LogitsOption = Annotated[
    Path | None, flags.option("--logits", "Your own rows, in place of the bundled attention rows.", _ROWS_PANEL, "FILE")
]
NoiseOption = Annotated[
    float, flags.option("--noise", "The rms noise of a reading over the reading at I = L, for row errors.", _ROWS_PANEL)
]
RangeOption = Annotated[
    float | None, flags.option("--range", "The range of the logits, L: 8 for exp, chosen for softmax.", "The design")
]
VoltsOption = Annotated[
    float | None, flags.option("--volts", "In place of --max-swing: the volts that a ring may swing.", _VOLTS_PANEL)
]
QOption = Annotated[float, flags.option("--q", "The loaded Q that voltages are given for.", _VOLTS_PANEL)]
TuningOption = Annotated[float, flags.option("--tuning", "The electrode's tuning, in pm/V.", _VOLTS_PANEL)]


def command(
    rings: flags.RingsOption = None,
    max_error: flags.MaxErrorOption = None,
    range_l: RangeOption = None,
    family: flags.FamilyOption = "per-ring",
    max_swing: flags.SwingOption = None,
    finesse: flags.FinesseOption = math.inf,
    max_flank_loss: flags.FlankOption = None,
    objective: ObjectiveOption = "exp",
    logits: LogitsOption = None,
    noise: NoiseOption = 0.0,
    volts: VoltsOption = None,
    q_loaded: QOption = 25_200.0,
    tuning: TuningOption = 9.07,
    row: Annotated[
        str | None, typer.Option("--row", metavar="LIST", help="Logits to send through the design, as --row=-3.2,1.2.")
    ] = None,
    depth_table: Annotated[bool, typer.Option("--table", help="Tabulate many depths, and the fewest rings.")] = False,
    range_map: Annotated[bool, typer.Option("--map", help="Tabulate the error by depth at L = 8, 12 and 16.")] = False,
    compare: Annotated[
        bool, typer.Option("--compare", help="Tabulate other depths and swings, and the paper's designs.")
    ] = False,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the best design for given rings and volts: each ring's detuning a and slope b, the error and the loss.

    Example: aeflab design --rings 5 --volts 18 --objective softmax --plot design.png
    """
    if (rings is not None) + (max_error is not None) + depth_table + range_map != 1:
        raise InputError("say what to design: give just one of --rings, --max-error, --table and --map.")
    if (row is not None or compare) and (depth_table or range_map):
        raise InputError("--row and --compare need one design. Give --rings or --max-error with them.")
    if volts is not None and max_swing is not None:
        raise InputError("--volts and --max-swing each limit the swing. Give only one of them.")
    from aeflab.model import checks
    from aeflab.model.ring import half_widths_per_volt
    from aeflab.model.tradeoffs import Request
    from aeflab.records.logits import read_logits

    b_v = half_widths_per_volt(q_loaded, checks.positive(tuning, "--tuning"))
    request = Request(
        cast("Objective", objective.strip().lower()),
        as_family(family),
        range_l,
        max_swing if volts is None else checks.positive(volts, "--volts") * b_v,
        finesse,
        max_flank_loss,
        None if logits is None else read_logits(logits),
        noise,
    )
    if range_map:
        result, text = _range_map(request, plot)
        show(result, text, as_json=as_json)
        return
    if depth_table:
        parts = [(_softmax_table if request.objective == "softmax" else _depth_table)(request, b_v, plot)]
    else:
        found = request.fewest(max_error) if max_error is not None else request.best(cast("int", rings))
        parts = [_one_design(request, found, b_v)]
        if volts is not None:
            parts.append(_other_objective(request, found, volts))
        if request.objective == "exp":
            parts.append(_rules(found.design, max_error, request.max_swing))
        if row is not None:
            parts.append(_worked_row(found.design, finesse, row))
        if compare or plot:
            parts.append(_comparison(request, found, b_v, plot))
    rows_from = f"the rows of {logits}" if logits else "bundled attention rows of distilgpt2"
    remarks = f"Voltages are for a loaded Q of {q_loaded:,.0f} and {tuning:g} pm/V: b_V = {b_v:.4f} half-widths a volt."
    if request.objective == "softmax" or not depth_table:
        remarks += f" Row errors are for {rows_from}, on ideal rings, with the tail dropped."
    parts.append(({"objective": request.objective, "q_loaded": q_loaded, "b_v": b_v}, wrapped(remarks)))
    result = {key: value for entries, _ in parts for key, value in entries.items()}
    show(result, "\n\n".join(words for _, words in parts), as_json=as_json)


def _facts(design: "Design", finesse: float, b_v: float) -> tuple[dict[str, object], float]:
    """A design's JSON, and its mean relative error."""
    import numpy as np

    from aeflab.model.budget import drive_voltages

    mean = float(np.abs(design.relative_errors(np.linspace(0, design.range_l, 2001), finesse)).mean())
    return {**design_json(design), "mean_rel_error": mean, **asdict(drive_voltages(design, b_v))}, mean


def _rated_json(found: "SoftmaxDesign") -> dict[str, object]:
    return {**design_json(found.design), "weight_rate": found.weight_rate, "row_error": found.row_error}


def _one_design(request: "Request", found: "SoftmaxDesign", b_v: float) -> _Output:
    from aeflab.model.budget import drive_voltages

    design = found.design
    result, mean = _facts(design, request.finesse, b_v)
    volts = drive_voltages(design, b_v)
    names = ["all"] if design.family == "identical" else [str(ring + 1) for ring in range(design.rings)]
    rows = [
        (name, f"{a:.4f}", f"{b:.5f}", f"{b * design.range_l:.3f}", f"{bias_v:.2f}", f"{control_v:.2f}")
        for name, a, b, bias_v, control_v in zip(names, design.a, design.b, volts.bias_v, volts.control_v, strict=False)
    ]
    row_error = ", ".join(f"{rank} {percent(error)}" for rank, error in found.row_error.items())
    head = [flags.headline(design), f"row error: {row_error}"]
    if request.objective == "softmax":
        head = [
            f"{design.rings} ring{'s' * (design.rings > 1)}, {design.family}, for softmax",
            f"row error: {row_error}",
            f"L = {design.range_l:g}, weight exp({found.weight_rate:g} (I - L)), flank loss "
            f"{design.flank_loss_db:.1f} dB, max relative error {percent(design.max_rel_error)}",
        ]
    lines = [
        *map(wrapped, head),
        f"scale C = {design.scale:.5g}, mean relative error {percent(mean)}\n",
        table(("ring", "a", "b", "swing", "bias (V)", "control (V)"), rows),
    ]
    if max(volts.control_v) > _DAC_SPAN_V * (1 + 1e-6):
        too_wide = f"The widest swing takes {max(volts.control_v):.1f} V, more than a +-10 V source has."
        lines.append(f"\n{too_wide}\n--volts {_DAC_SPAN_V:g} keeps within it.")
    return result | _rated_json(found), "\n".join(lines)


def _other_objective(request: "Request", found: "SoftmaxDesign", volts: float) -> _Output:
    """The best that these rings and volts can do, by both measures."""
    other = replace(request, objective="softmax" if request.objective == "exp" else "exp")
    best = {request.objective: found, other.objective: other.best(found.design.rings)}
    exp, softmax = best["exp"], best["softmax"]
    text = (
        f"The best found for {found.design.rings} {request.family} rings and {volts:g} V: as an exponential, "
        f"{percent(exp.design.max_rel_error)} over L = {exp.design.range_l:g}; designed for softmax, "
        f"a p95 row error of {percent(softmax.row_error['p95'])} with L = {softmax.design.range_l:g}."
    )
    return {"volts": volts, "best": {name: _rated_json(each) for name, each in best.items()}}, wrapped(text)


def _comparison(request: "Request", found: "SoftmaxDesign", b_v: float, plot: Path | None) -> _Output:
    from aeflab.model.tradeoffs import tradeoffs

    around = tradeoffs(request, found)
    result: dict[str, object] = {
        "by_rings": [_rated_json(each) for each in around.by_rings],
        "by_swing": [{"max_swing": swing, **_rated_json(each)} for swing, each in around.by_swing.items()],
        "paper": [_rated_json(each) for each in around.paper],
    }
    parts = [
        f"Other depths\n{_designs_table(around.by_rings, b_v)}",
        f"Other swings\n{_designs_table(around.by_swing.values(), b_v)}",
        f"The paper's identical rings\n{_designs_table(around.paper, b_v)}",
    ]
    if plot:
        from aeflab.reports.models.design_plots import design_figure

        result["plot"] = save_plot(design_figure(around, b_v), plot)
    return result, "\n\n".join(parts)


def _designs_table(designs: "Iterable[SoftmaxDesign]", b_v: float) -> str:
    from aeflab.model.tradeoffs import widest_swing

    rows = [
        (
            found.design.rings,
            f"{widest_swing(found.design) / b_v:.3g}",
            f"{found.design.range_l:g}",
            percent(found.design.max_rel_error),
            percent(found.row_error["p95"]),
            f"{found.design.flank_loss_db:.1f}",
        )
        for found in designs
    ]
    return table(("rings", "swing (V)", "L", "max relative error", "p95 row error", "flank (dB)"), rows)


def _softmax_table(request: "Request", b_v: float, plot: Path | None) -> _Output:
    designs = [request.best(rings) for rings in _TABLE_DEPTHS.get(request.family, range(3, 9))]
    result: dict[str, object] = {"designs": [_rated_json(found) for found in designs]}
    if plot:
        from aeflab.reports.models.design_plots import softmax_depth_figure

        result["plot"] = save_plot(softmax_depth_figure(designs), plot)
    return result, f"{request.family} designs for softmax\n\n{_designs_table(designs, b_v)}"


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


def _depth_table(request: "Request", b_v: float, plot: Path | None) -> _Output:
    from aeflab.model.depth import depth_thresholds

    range_l, family, limits = request.exp_range_l, request.family, _limits(request)
    depths = _TABLE_DEPTHS.get(family, range(3, 9))
    designs = [flags.choose_design(rings, None, range_l, family, limits) for rings in depths]
    facts = [_facts(design, limits.finesse, b_v) for design in designs]
    thresholds = depth_thresholds(range_l, family, **asdict(limits))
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


def _limits(request: "Request") -> Limits:
    return Limits(request.max_swing, request.finesse, request.max_flank_loss_db)


def _range_map(request: "Request", plot: Path | None) -> _Output:
    if request.objective == "softmax":
        raise InputError("--map varies L, which a design for softmax chooses by itself. Use --table or --compare.")
    family, limits = request.family, _limits(request)
    depths = _MAP_DEPTHS.get(family, (4, 5, 7, 10))
    designs = {size: [flags.choose_design(n, None, size, family, limits) for n in depths] for size in _MAP_RANGES}
    result: dict[str, object] = {"designs": [design_json(design) for row in designs.values() for design in row]}
    if plot:
        from aeflab.reports.models.design_plots import range_map_figure

        result["plot"] = save_plot(range_map_figure(designs), plot)
    rows = [(f"{size:g}", *(percent(design.max_rel_error) for design in row)) for size, row in designs.items()]
    errors = table(("L", *(f"{rings} rings" for rings in depths)), rows)
    return result, f"Max relative error of {family} designs\n\n{errors}"

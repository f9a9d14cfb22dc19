from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aeflab.errors import DesignError, InputError
from aeflab_cli.console import MODEL_PANEL, JsonOption, PlotOption, fraction, progress_bar, show, table, wrapped
from aeflab_cli.designing import design_json, headline, option, save_plot

if TYPE_CHECKING:
    from aeflab.arrays import FloatArray

PANEL = MODEL_PANEL

_MODEL = "Rows from a model (needs the torch extra)"


def command(
    file: Annotated[Path | None, typer.Argument(help="Rows of logits: .npy, .npz or CSV, with -inf as a mask.")] = None,
    array: Annotated[str | None, typer.Option("--array", help="Which array of an .npz file.")] = None,
    model: Annotated[str | None, option("--model", "A Hugging Face model's name or folder.", _MODEL)] = None,
    text: Annotated[Path | None, option("--text", "The text file that it reads.", _MODEL)] = None,
    context: Annotated[int, option("--context", "Tokens in a window.", _MODEL)] = 128,
    windows: Annotated[int, option("--windows", "The most windows to read.", _MODEL)] = 120,
    first_query: Annotated[int, option("--first-query", "Skip the shorter rows before this one.", _MODEL)] = 16,
    save: Annotated[Path | None, option("--save", "Save a random sample of the rows as .npy.", _MODEL)] = None,
    keep: Annotated[int, option("--keep", "Rows in that sample.", _MODEL)] = 4000,
    mass: Annotated[float, typer.Option("--mass", help="The probability that the effective range holds.")] = 0.999,
    tail: Annotated[str, typer.Option("--tail", help="Logits under -L: clamp, as in the paper, or drop.")] = "clamp",
    budget: Annotated[
        float, typer.Option("--budget", help="The total variation that clipping may cost at p99.", callback=fraction)
    ] = 1e-3,
    max_error: Annotated[
        float, typer.Option("--max-error", help="The error to recommend a depth for.", callback=fraction)
    ] = 0.01,
    max_swing: Annotated[float, typer.Option("--max-swing", help="The most b L, in half-widths.")] = 5.3,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure the range that rows of attention logits need, and recommend a range L and a depth.

    Example: aeflab logits rows.npy
    """
    from aeflab.files.text import read_text
    from aeflab.model import checks
    from aeflab.model.mapping import check_tail
    from aeflab.model.ranges import logit_ranges, logit_ranges_of_blocks, percentiles
    from aeflab.records import attention
    from aeflab.records.logits import read_logits

    for value, flag in ((budget, "--budget"), (max_error, "--max-error"), (max_swing, "--max-swing")):
        checks.positive(value, flag)
    clipping, result = check_tail(tail.strip().lower()), dict[str, object]()
    if file is not None and (model, text, save) == (None, None, None):
        ranges = logit_ranges(read_logits(file, array=array), mass=mass, tail=clipping)
    elif file is None and model is not None and text is not None:
        if save and save.suffix.lower() != ".npy":
            raise InputError(f"{save}: rows are saved as .npy. Give the name that ending.")
        sample, words = attention.RowSample(keep), read_text(text, attention.MAX_TEXT_BYTES)
        with progress_bar() as update:
            blocks = attention.attention_rows(
                model,
                words,
                context=context,
                windows=windows,
                first_query=first_query,
                progress=lambda done: update(done, "windows"),
            )
            ranges = logit_ranges_of_blocks(sample.watch(blocks) if save else blocks, mass=mass, tail=clipping)
        if save:
            result["saved"] = _save_rows(sample.rows(), save)
    else:
        raise InputError("say where the rows come from: give a file of logits alone, or --model with --text.")

    raw, effective, sweep = percentiles(ranges.raw), percentiles(ranges.effective), ranges.clipping_sweep()
    range_l = ranges.recommended_range(budget)
    designs, advice = _depths(range_l, max_error, max_swing)
    result |= {"rows": len(ranges.raw), "raw_range": raw, "effective_range": effective, "tail": clipping}
    result |= {"clipping": [{"range_l": size, **errors} for size, errors in sweep.items()]}
    result |= {"recommended_range": range_l, "recommended_designs": designs}
    if plot:
        from aeflab.reports.models.distribution_plots import logit_figure

        result["plot"] = save_plot(logit_figure(ranges, budget), plot)
    spans = {"raw": raw, f"effective ({100 * mass:g}% of the mass)": effective}
    parts = [
        table(
            (f"Range of {len(ranges.raw):,} rows", *raw),
            [(name, *(f"{v:.4g}" for v in row.values())) for name, row in spans.items()],
        ),
        f"Total variation from the exact softmax, with --tail {clipping}\n"
        + table(("L", *raw), [(size, *(f"{v:.2e}" for v in row.values())) for size, row in sweep.items()]),
        f"Recommended: L = {range_l}, the shortest that costs at most {budget:g} at p99. "
        f"The fewest rings for {100 * max_error:g}%:\n{advice}",
    ]
    show(result, wrapped("\n\n".join(parts)), as_json=as_json)


def _depths(range_l: float, max_error: float, max_swing: float) -> tuple[dict[str, object], str]:
    """The shallowest per-ring design, and the paper's kind beside it."""
    from aeflab.model.depth import fewest_rings

    per_ring = fewest_rings(max_error, range_l, "per-ring", max_swing=max_swing)
    try:
        identical = fewest_rings(max_error, range_l, "identical", max_swing=max_swing)
    except DesignError as error:
        return {"per-ring": design_json(per_ring), "identical": None}, f"  {headline(per_ring)}\n  {error}"
    designs = (per_ring, identical)
    return {each.family: design_json(each) for each in designs}, "\n".join(f"  {headline(each)}" for each in designs)


def _save_rows(rows: "FloatArray", path: Path) -> Path:
    import io

    import numpy as np

    from aeflab.files.writing import write_atomically

    buffer = io.BytesIO()
    np.save(buffer, rows.astype(np.float32))
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, buffer.getvalue())
    return path

import math
from dataclasses import asdict, replace
from typing import Annotated

import typer

from aeflab.errors import InputError
from aeflab_cli import designing as flags
from aeflab_cli.console import MODEL_PANEL, JsonOption, PlotOption, progress_bar, show, table, wrapped
from aeflab_cli.designing import option, percent

PANEL = MODEL_PANEL

_SPREADS = "Spreads in place of the scenario's"
_MEANINGS = {
    "kl": "KL divergence of a softmax",
    "row_error": "row error, max |dp|",
    "block_error": "block error, where exp(I - L) >= 0.001",
    "shape_error": "max relative error, with no noise",
}


def command(
    scenario: Annotated[str, typer.Option("--scenario", help="The paper's spreads: nominal or stress.")] = "nominal",
    rings: flags.RingsOption = None,
    max_error: flags.MaxErrorOption = None,
    range_l: flags.RangeOption = 8.0,
    family: flags.FamilyOption = "identical",
    max_swing: flags.SwingOption = None,
    max_flank_loss: flags.FlankOption = None,
    a: flags.AOption = None,
    b: flags.BOption = None,
    sigma_a: Annotated[float | None, option("--sigma-a", "Of each ring's detuning, in half-widths.", _SPREADS)] = None,
    sigma_b_rel: Annotated[float | None, option("--sigma-b", "Of each ring's slope, as a share.", _SPREADS)] = None,
    sigma_thermal: Annotated[
        float | None, option("--sigma-thermal", "Of a detuning common to a chip.", _SPREADS)
    ] = None,
    sigma_crosstalk: Annotated[
        float | None, option("--sigma-crosstalk", "Of a swing common to a chip.", _SPREADS)
    ] = None,
    sigma_control: Annotated[float | None, option("--sigma-control", "Noise on I.", _SPREADS)] = None,
    sigma_detector: Annotated[
        float | None, option("--sigma-detector", "Noise, as a share of the input.", _SPREADS)
    ] = None,
    stage_loss: Annotated[float | None, option("--stage-loss", "The mean loss of a stage, in dB.", _SPREADS)] = None,
    sigma_stage_loss: Annotated[float | None, option("--sigma-stage-loss", "Its spread, in dB.", _SPREADS)] = None,
    chips: Annotated[int, typer.Option("--chips", help="The paper's 666 leave several percent of scatter.")] = 3000,
    vectors: Annotated[int, typer.Option("--vectors", help="Rows of logits for each chip.")] = 30,
    keys: Annotated[int, typer.Option("--keys", help="Logits in a row.")] = 128,
    seed: Annotated[int, typer.Option("--seed", help="The same seed gives the same numbers.")] = 0,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run softmax through many trimmed chips with random spreads, each with only its scale C calibrated.

    With no flags it takes the paper's 10 identical rings.

    Example: aeflab montecarlo --scenario stress
    """
    from aeflab.model.montecarlo import monte_carlo
    from aeflab.model.spreads import SPREADS

    if (name := scenario.strip().lower()) not in SPREADS:
        raise InputError(f"--scenario is {scenario!r}. Choose {' or '.join(SPREADS)}.")
    changes = {
        "sigma_a": sigma_a,
        "sigma_b_rel": sigma_b_rel,
        "sigma_thermal": sigma_thermal,
        "sigma_crosstalk": sigma_crosstalk,
        "sigma_control": sigma_control,
        "sigma_detector": sigma_detector,
        "stage_loss_db": stage_loss,
        "sigma_stage_loss_db": sigma_stage_loss,
    }
    spreads = replace(SPREADS[name], **{key: value for key, value in changes.items() if value is not None})
    design = flags.choose_design(
        rings, max_error, range_l, family, flags.Limits(max_swing, math.inf, max_flank_loss), a, b
    )
    with progress_bar() as update:
        found = monte_carlo(
            design,
            spreads,
            chips=chips,
            vectors=vectors,
            keys=keys,
            seed=seed,
            progress=lambda done: update(done, "chips"),
        )
    summary = found.summary()
    result: dict[str, object] = {
        **summary,
        "scenario": name,
        "spreads": asdict(spreads),
        "design": flags.design_json(design),
    }
    result |= {"chips": chips, "vectors": vectors, "keys": keys, "seed": seed}
    if plot:
        from aeflab.reports.models.distribution_plots import monte_carlo_figure

        result["plot"] = flags.save_plot(monte_carlo_figure(found, design.max_rel_error), plot)
    rows = [
        (meaning, *(f"{value:.2e}" if key == "kl" else percent(value) for value in summary[key].values()))
        for key, meaning in _MEANINGS.items()
    ]
    lines = [
        flags.headline(design),
        f"{chips} chips with {name if spreads == SPREADS[name] else 'your'} spreads, {vectors} rows of {keys} each\n",
        table(("", "median", "p95"), rows),
    ]
    if (growth := summary["shape_error"]["p50"] / max(design.max_rel_error, 1e-12)) > 1.5:
        lines.append(
            f"\nWith only C calibrated, the median chip has {growth:,.1f} times the design's error. "
            "The remedy is to calibrate each ring's a and b."
        )
    show(result, wrapped("\n".join(lines)), as_json=as_json)

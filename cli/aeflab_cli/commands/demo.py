"""``aeflab demo``"""

from pathlib import Path
from typing import Annotated

import typer

from aeflab_cli.console import BENCH_PANEL, DEFAULT_OUT, BenchOption, JsonOption, OutOption, show

PANEL = BENCH_PANEL
SAMPLE_ROWS = Path(__file__).parents[1] / "samples" / "attention-rows.npy"


def command(
    bench: BenchOption = "sim:high-q,rings=5",
    family: Annotated[str | None, typer.Option(metavar="NAME", help="per-ring, common-slope or identical.")] = None,
    out: OutOption = DEFAULT_OUT,
    as_json: JsonOption = False,
) -> None:
    """Calibrate a virtual chip, run attention rows through it, and write a report.

    Example: aeflab demo --bench sim:high-q,rings=5,seed=7
    """
    from aeflab.errors import DesignError
    from aeflab.reports.jobs.sections import write_demo_report
    from aeflab_cli.jobs import perform
    from aeflab_procedures import Calibrate, Softmax

    calibrated = perform(Calibrate(family=family), bench, out)
    if calibrated.failure:
        calibrated.show(as_json=as_json)
    paper = None
    if calibrated.result["family"] != "identical":
        try:
            paper = perform(Calibrate(family="identical"), bench, out).run
        except DesignError:
            paper = None  # a deep cascade of the paper's design cannot be read out
    softmax = perform(Softmax(calibration=calibrated.run.path, logits=SAMPLE_ROWS), bench, out)
    report = softmax.run.path / "report.html"
    write_demo_report(report, calibrated.run, calibrated.result, softmax.run, paper, softmax.failure)
    result = {
        **softmax.result,
        **calibrated.result,
        "softmax_run": softmax.run.path,
        "softmax_bench_seconds": softmax.result["bench_seconds"],
        "report": report,
    }
    text = f"{calibrated.text}\n\n{softmax.text}\n\nOpen the report in a browser: {report}"
    show(result, text, as_json=as_json, failure=softmax.failure)

"""``aeflab demo``"""

from typing import Annotated

import typer

from aeflab_cli.console import BENCH_PANEL, DEFAULT_OUT, BenchOption, JsonOption, OutOption, show

PANEL = BENCH_PANEL
_ROWS = 64


def command(
    bench: BenchOption = "sim:high-q,rings=5",
    family: Annotated[str | None, typer.Option(metavar="NAME", help="per-ring, common-slope or identical.")] = None,
    objective: Annotated[
        str, typer.Option(metavar="NAME", help="softmax designs for the rows; exp for the exponential.")
    ] = "softmax",
    compare: Annotated[
        bool, typer.Option(help="Also calibrate the chip with the paper's identical rings, for the report.")
    ] = True,
    out: OutOption = DEFAULT_OUT,
    as_json: JsonOption = False,
) -> None:
    """Calibrate a virtual chip, run attention rows through it, and write a report.

    Example: aeflab demo --bench sim:high-q,rings=5,realism=typical
    """
    from aeflab.errors import ChipError, DesignError
    from aeflab.model.rows import sample_rows
    from aeflab.reports.jobs.sections import write_demo_report
    from aeflab_cli.jobs import perform
    from aeflab_procedures import Calibrate, Softmax

    calibrated = perform(Calibrate(family=family, objective=objective), bench, out)
    if calibrated.failure:
        calibrated.show(as_json=as_json)
    paper = None
    if compare and calibrated.result["family"] != "identical":
        try:
            paper = perform(Calibrate(family="identical"), bench, out).run
        except (ChipError, DesignError):
            paper = None  # a deep cascade of the paper's design cannot be read out, and the report can do without
    softmax = perform(Softmax(calibration=calibrated.run.path, logits=sample_rows(_ROWS)), bench, out)
    report = softmax.run.path / "report.html"
    write_demo_report(report, calibrated.run, calibrated.result, softmax.run, paper, softmax.failure)
    result = {
        **softmax.result,
        **calibrated.result,
        "row_error": softmax.result["row_error"],
        "verified_row_error": calibrated.result["row_error"],
        "softmax_run": softmax.run.path,
        "softmax_bench_seconds": softmax.result["bench_seconds"],
        "report": report,
    }
    text = f"{calibrated.text}\n\n{softmax.text}\n\nOpen the report in a browser: {report}"
    show(result, text, as_json=as_json, failure=softmax.failure)

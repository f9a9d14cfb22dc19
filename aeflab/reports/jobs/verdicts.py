"""A run in one sentence: whether it did what was asked, by which figure, and what to try next."""

from collections.abc import Mapping
from dataclasses import replace
from statistics import fmean
from typing import Any

from aeflab.records.runs import Run
from aeflab.reports.jobs.tables import facts, judged_error, percent
from aeflab.reports.symbols import Verbatim
from aeflab.reports.verdict import Verdict

_ENDINGS = {
    "running": Verdict("running", "This run is still going.", brief="running"),
    "failed": Verdict("failed", "This run failed.", brief="failed"),
    "aborted": Verdict("stopped", "This run was stopped.", brief="stopped"),
    "killed": Verdict("stopped", "This run was killed.", brief="killed", advice=("Run 'aeflab safe' on its bench.",)),
}
_LIMITS = {
    "DAC span": "The DAC's span limits the design: more volts, or more rings, would lower the error.",
    "light": "The light limits the design: more power, or less loss, would lower the error.",
    "design": "The design itself limits the error: it takes more rings, or a shorter range, to lower it.",
}


def ending_of(run: Run) -> Verdict | None:
    """The verdict on a run that did not finish."""
    return replace(_ENDINGS[run.status], details=_cause(run)) if run.status in _ENDINGS else None


def verdict_of(run: Run, result: Mapping[str, Any] | None = None) -> Verdict:
    """The verdict on any run, however it ended, from its summary alone. ``result`` takes the place of its own."""
    result = run.result if result is None else result
    try:
        verdict = _judge(run, result)
        budget = tuple((e["cause"], e["error"], e.get("advice") or "") for e in result.get("error_budget") or ())
        advice = (*verdict.advice, *_advice(result))
        return replace(verdict, figures=tuple(facts(run, result)), budget=budget, advice=advice)
    except (LookupError, TypeError, ValueError, AttributeError):
        # A lab's own procedure may use one of these keys for something else.
        return ending_of(run) or Verdict("done", "This run finished.", brief="finished")


def _judge(run: Run, result: Mapping[str, Any]) -> Verdict:
    is_tracking = "worst_max_rel_error" in result
    out_of_tolerance = is_tracking and result["worst_max_rel_error"] > result["tolerance"]
    if run.status in ("failed", "finished") and (result.get("passed") is False or out_of_tolerance):
        return replace(_against_tolerance(result, passed=False), details=_cause(run))
    if ending := ending_of(run):
        return ending
    if result.get("rows_done") and result.get("row_error"):
        p50, p95, worst = (percent(result["row_error"][rank]) for rank in ("p50", "p95", "max"))
        headline = f"{result['rows_done']} rows of softmax, with a p95 row error of {p95}."
        detail = f"Every row settled. The median error is {p50}, and the worst {worst}."
        return Verdict("passed", headline, (detail,), f"{p95} row error")
    if is_tracking or result.get("passed") is True:
        return _against_tolerance(result, passed=True)
    return _without_tolerance(run.summary["procedure"], result)


def _without_tolerance(procedure: str, result: Mapping[str, Any]) -> Verdict:
    if "resonances" in result:
        count = len(result["resonances"])
        brief = f"{count or 'no'} resonance{'s' * (count != 1)}"
        advice = () if count else ("Check that light reaches the meter, or sweep a wider span.",)
        return Verdict("done" if count else "caution", f"The sweep found {brief}.", brief=brief, advice=advice)
    if procedure == "LoopStudy":
        return Verdict("done", f"The loop: {result['verdict']}.", brief=result["verdict"])
    if "yield" in result:
        brief = f"{result['passed']} of {result['chips']} chips"
        return Verdict("done", f"{brief} passed.", brief=brief)
    if qualities := [ring["q_loaded"] for ring in result.get("rings") or () if ring.get("q_loaded")]:
        mean = f"{fmean(qualities):,.0f}"
        return Verdict("done", f"The rings have a mean loaded Q of {mean}.", brief=f"Q {mean}")
    if "step" in result:
        return Verdict("done", f"The calibration has reached the step '{result['step']}'.", brief=result["step"])
    return Verdict("done", "This run finished.", brief="finished")


def _cause(run: Run) -> tuple[str, ...]:
    return (Verbatim(run.summary["error"]),) if run.summary.get("error") else ()


def _against_tolerance(result: Mapping[str, Any], *, passed: bool) -> Verdict:
    name, error = judged_error(result)
    figures = f"the {name} is {percent(error)}, against a tolerance of {percent(result['tolerance'])}"
    brief = f"{percent(error)} {'row ' * ('row' in name)}error"
    if passed:
        return Verdict("passed", f"Passed: {figures}.", brief=brief)
    return Verdict("failed", f"Failed: {figures}.", brief=brief)


def _advice(result: Mapping[str, Any]) -> list[str]:
    advice = []
    if budget := result.get("error_budget"):
        cause, error, remedy = budget[0]["cause"], percent(budget[0]["error"]), budget[0].get("advice") or ""
        advice.append(f"Largest cause of error: {cause} ({error}). {remedy}".rstrip())
    elif result.get("limited_by") in _LIMITS:
        advice.append(_LIMITS[result["limited_by"]])
    if mismatches := result.get("nominal_mismatches"):
        advice.append(f"The chip differs from its bench file in {', '.join(each['key'] for each in mismatches)}.")
    return advice

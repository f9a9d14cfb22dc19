"""The datasheet of a characterised chip."""

import numpy as np

from aeflab.analysis.characterization import Characterization
from aeflab.analysis.characterization.achievable_error import AchievableError, achievable_errors, weakest_cascade
from aeflab.analysis.characterization.estimates import mean_known
from aeflab.analysis.spectrum import fit_spectrum
from aeflab.records.runs import Run, Trace
from aeflab.reports.datasheet import plots as plots
from aeflab.reports.datasheet import tables as tables
from aeflab.reports.fits.plots import add_fit
from aeflab.reports.fits.tables import Table
from aeflab.reports.page import Page
from aeflab.reports.verdict import Verdict

_LINES_PER_FIGURE, _MOST_LINES = 5, 60
_SHIFT = ("Shift", "pm")
# For each set of curves: the label of x, that of y and its unit, whether to join the residuals, and the caption.
_PLOTS = {
    "electrodes": (
        ("Electrode (V)", *_SHIFT),
        True,
        "The resonance round a loop of the electrode, against the slope at 0 V. A bend makes a parabola of the "
        "residuals, and hysteresis opens them into a loop.",
    ),
    "swept bias": (("Electrode (V)", *_SHIFT), False, "The resonance in a spectrum at each bias."),
    "relaxation": (
        ("Time after the step (s)", "Share that has faded", "%"),
        True,
        "How much of each electrode's shift has faded, against the time since the voltage was applied.",
    ),
    "heater currents": (
        ("Heater (V)", "Current", "mA"),
        True,
        "Each heater's current, against a resistance that rises in proportion to its power.",
    ),
    "swept heater": (("Heater (mW)", *_SHIFT), False, "The resonance in a spectrum at each level of its heater."),
    "stability": (("Time (s)", *_SHIFT), True, "One ring against the laser, with nothing changed."),
    "heaters": (
        ("Step of the heater (mW)", *_SHIFT),
        False,
        "Each ring as its own heater steps about its working level.",
    ),
    "heater tail": (
        ("Time after the step (s)", "Share of the shift", "%"),
        True,
        "The slow part of one heater's step.",
    ),
    "temperature": (
        ("Chip temperature (C)", *_SHIFT),
        False,
        "Each ring against the temperature that the controller read.",
    ),
    "power": (("Input power (mW)", *_SHIFT), False, "Each ring's peak against the power in the input fibre."),
    "drift": (("Time (min)", *_SHIFT), True, "Each ring under a steady bias, against one relaxation for all."),
}
_HEADLINE_MEANS = {
    "q_loaded": "Q_L = {:,.0f}",
    "d_max": "D_max = {:.2f}",
    "tuning_pm_per_v": "{:.2f} pm/V from the electrode",
    "heater_nm_per_w": "{:.1f} nm/W from the heater",
}


def add_datasheet(page: Page, run: Run, found: Characterization, range_l: float) -> None:
    """The sections of whatever was measured. The page gets a verdict too, unless it has one."""
    cascade = weakest_cascade(found)
    achievable = [] if cascade is None else achievable_errors(found, cascade, range_l)
    page.verdict = page.verdict or _verdict(found, achievable, range_l)
    page.paragraph("Each +- is a 95% interval. It leaves out the calibration of the instruments themselves.")
    for note in found.notes:
        page.warning(note)
    if add_section(page, "Beside the paper", tables.paper_table(found)):
        page.paragraph("The paper is Park and Park's, cited at the end. Its two rings are simulated, not measured.")
    if cascade is not None:
        _add_achievable(page, found, cascade, achievable, range_l)
    if add_section(page, "The rings", tables.ring_table(found, "lines"), tables.ring_table(found, "coupling")):
        page.paragraph(
            "The linewidth, the FSR and b_V are stated at the nominal resonance. The gap to the next order is a little "
            "wider to the red, and narrower to the blue."
        )
        _add_lines(page, found)
    if add_section(page, "Electrodes", tables.ring_table(found, "electrodes")):
        _add_curves(page, found, "electrodes")
        _add_curves(page, found, "swept bias")
    if add_section(page, "Relaxation", tables.ring_table(found, "relaxation")):
        page.paragraph("The tuning above is that of a shift before any of it has faded.")
        _add_curves(page, found, "relaxation")
    if add_section(page, "The heaters' currents", tables.ring_table(found, "currents")):
        _add_curves(page, found, "heater currents")
    if add_section(page, "Heat, light and time", tables.ring_table(found, "responses"), tables.chip_table(found)):
        if found.crosstalk is not None:
            page.paragraph(
                "Crosstalk: each ring's shift in percent of the heated ring's, with a column for each heater. "
                + (
                    "Heater powers come from their currents, less the leads' share."
                    if "heater_ohm" in found.rings
                    else f"Heater powers are for {found.setup.heater_ohm:g} ohm."
                )
            )
            page.table(*tables.crosstalk_table(found.crosstalk))
        for name in list(_PLOTS)[list(_PLOTS).index("swept heater") :]:
            _add_curves(page, found, name)
    if add_section(page, "Loss and stray light", tables.loss_table(found)):
        page.paragraph(f"With every ring on resonance. The insertion loss is against {found.loss_reference}.")
    add_section(page, "Meters in the dark", tables.meter_table(found))
    _add_spectra(page, run, found)


def add_section(page: Page, title: str, *parts: Table) -> bool:
    if filled := [part for part in parts if part[1]]:
        page.heading(title)
    for part in filled:
        page.table(*part)
    return bool(filled)


def _verdict(found: Characterization, achievable: list[AchievableError], range_l: float) -> Verdict:
    means = [
        text.format(mean)
        for key, text in _HEADLINE_MEANS.items()
        if key in found.rings and np.isfinite(mean := float(mean_known(np.abs(found.rings[key].value))))
    ]
    details = [f"On average the rings have {', '.join(means)}."] if means else []
    if found.notes:
        details.append("Read the notes under the contents before using these figures.")
    designs = [(each.design, each.limited_by) for each in achievable if each.design is not None]
    if designs:
        best, limit = min(designs, key=lambda pair: pair[0].max_rel_error)
        headline = (
            f"By design, this chip can follow exp(I - L) to {100 * best.max_rel_error:.2g}% over L = {range_l:g}."
        )
        how = f"That is a {best.family} design on its measured rings, limited by the {limit}. It is not a calibration."
        return Verdict("caution" if found.notes else "done", headline, (how, *details))
    if achievable:
        headline = f"No exponential over L = {range_l:g} can be read out from this chip."
        return Verdict("failed", headline, (str(achievable[-1].refusal), *details))
    return Verdict("caution", "Too little was measured to say what this chip can reach.", tuple(details))


def _add_achievable(
    page: Page, found: Characterization, cascade: int, achievable: list[AchievableError], range_l: float
) -> None:
    setup = found.setup
    add_section(page, "What it can reach as an exponential", tables.achievable_table(achievable))
    which = f"channel {cascade + 1}, whose electrodes swing least" if len(setup.columns) > 1 else "this chip"
    page.paragraph(
        f"Designs for a logit range of {range_l:g} on the measured lines of {which}, at {setup.highest_dbm:g} dBm. "
        "They assume straight electrodes and no drift, so a calibration comes out somewhat worse. For a range of 8, "
        "the paper's ten identical ideal rings reach 2.68%."
    )
    for refusal in (each.refusal for each in achievable if each.refusal):
        page.paragraph(refusal)


def _add_lines(page: Page, found: Characterization) -> None:
    curves = plots.measured(found.curves.get("lines", []))
    for start in range(0, min(len(curves), _MOST_LINES), _LINES_PER_FIGURE):
        figure = plots.lines_figure(curves[start : start + _LINES_PER_FIGURE])
        page.figure(figure, "Each ring's own drop line, from loops of its electrode at several wavelengths.")
    if len(curves) > _MOST_LINES:
        page.paragraph(f"Only the first {_MOST_LINES} rings are drawn.")


def _add_curves(page: Page, found: Characterization, name: str) -> None:
    if curves := plots.measured(found.curves.get(name, [])):
        labels, joined, caption = _PLOTS[name]
        page.figure(plots.curves_figure(curves, *labels, joined=joined, log_x=name == "relaxation"), caption)


def _add_spectra(page: Page, run: Run, found: Characterization) -> None:
    names = run.trace_names()
    for trace in (run.trace(name) for name in names if name.startswith("spectrum-")):
        page.heading(f"The spectrum at '{trace.attributes['port']}'")
        add_sweep(page, trace, trace.attributes["port"], either_kind=True)
    if "before" in names and found.setup.monitors:
        page.heading("The first stage's through port, as made")
        page.paragraph(f"With the heaters off, at {found.setup.highest_dbm:g} dBm. A ring that light heats leans over.")
        add_sweep(page, run.trace("before"), "through 1")
    if name := next((name for name in ("aligned", "after") if name in names), None):
        trace = run.trace(name)
        page.heading("The output, with the rings aligned")
        page.paragraph("These are the lines of the whole cascade, which are narrower than one ring's.")
        add_sweep(page, trace, trace.attributes["ports"][found.setup.channels[0]])


def add_sweep(page: Page, trace: Trace, port: str, *, either_kind: bool = False) -> None:
    """One port of a run's sweep, with its fits."""
    wavelength_nm, power_w = trace["wavelength_nm"], trace["power_w"][:, trace.attributes["ports"].index(port)]
    fit = fit_spectrum(
        wavelength_nm, power_w, kind="auto" if either_kind else "peaks" if port.startswith("output") else "dips"
    )
    add_fit(page, wavelength_nm, power_w, fit, in_watts=True)

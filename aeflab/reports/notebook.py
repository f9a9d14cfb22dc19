"""Runs, fits and calibrations as a table and a plot, for the output cell of a notebook."""

from functools import singledispatch
from itertools import islice

import numpy as np
from matplotlib.figure import Figure

from aeflab.analysis.characterization.analyse import is_characterization
from aeflab.analysis.saved_sweeps import FileFit
from aeflab.analysis.spectrum import CascadeFit, RingFit, SpectrumFit
from aeflab.records.calibration import Calibration
from aeflab.records.runs import Run
from aeflab.reports.figures import literal, new_figure
from aeflab.reports.fits import plots as fit_plots
from aeflab.reports.fits import tables as fit_tables
from aeflab.reports.jobs import tables as job_tables
from aeflab.reports.jobs.plots import headline_figure, spectra_figure
from aeflab.reports.jobs.sections import provenance
from aeflab.reports.jobs.verdicts import verdict_of
from aeflab.reports.page import Page
from aeflab.reports.symbols import Verbatim

_MOST_ROWS, _MOST_CURVES = 20, 4


def html_of(result: object) -> str:
    page = Page("")
    _add(result, page)
    return page.fragment()


@singledispatch
def _add(result: object, page: Page) -> None:
    page.paragraph(Verbatim(repr(result)))


def _add_table(page: Page, table: fit_tables.Table | None) -> None:
    header, rows = table or ((), [])
    if rows:
        page.table(header, rows[:_MOST_ROWS])
    if len(rows) > _MOST_ROWS:
        page.paragraph(f"Only the first {_MOST_ROWS} rows are shown.")


@_add.register
def _add_run(run: Run, page: Page) -> None:
    page.subheading(Verbatim(f"{run.summary['procedure']}: {run.status}"))
    page.paragraph(Verbatim(provenance(run)))
    try:
        page.verdict = verdict_of(run)
        page.table(["figure", "value"], job_tables.facts(run, run.result))
        details = None if is_characterization(run) else job_tables.details(run.result)
        _add_table(page, details or _results_table(run))
        if figure := headline_figure(run) or _any_figure(run):
            page.figure(figure, "The run's main plot. 'aeflab report' has them all.")
    except (ValueError, LookupError, TypeError) as error:  # The run may have ended anywhere, or be a lab's own.
        page.warning(Verbatim(f"The run could not all be shown: {error}"))


def _results_table(run: Run) -> fit_tables.Table:
    lines = run.table()
    header = [Verbatim(name) for name in next(lines, [])]
    return header, [[_rounded(cell) for cell in line] for line in islice(lines, _MOST_ROWS + 1)]


def _rounded(cell: str) -> str:
    try:
        return f"{float(cell):.7g}"
    except ValueError:
        return Verbatim(cell)


def _any_figure(run: Run) -> Figure | None:
    """For a run with no plot of its own: a sweep that it kept, or else its table's columns against the first."""
    for trace in map(run.trace, run.trace_names()):
        if {"wavelength_nm", "power_w"} <= trace.arrays.keys() and trace["power_w"].ndim == 2:
            return spectra_figure({trace.name: trace})
    columns = [(name, values) for name, values in run.results().items() if np.isfinite(values).any()]
    if len(columns) < 2:
        return None
    (x_name, x), curves = columns[0], columns[1 : 1 + _MOST_CURVES]
    figure, axes = new_figure(len(curves), height_in=1.8)
    for ax, (name, values) in zip(axes, curves, strict=True):
        ax.plot(x, values, ".")
        ax.set_ylabel(literal(name))
    axes[-1].set_xlabel(literal(x_name))
    return figure


@_add.register
def _add_spectrum(fit: SpectrumFit, page: Page) -> None:
    page.paragraph(fit_tables.headline(fit))
    _add_table(page, fit_tables.resonance_table(fit))
    if fit._trace is not None:
        wavelength_nm, power, window_nm = fit._trace
        page.figure(fit_plots.spectrum_figure(wavelength_nm, power, fit, window_nm=window_nm), "The trace and its fit.")
    page.paragraph(" ".join(fit.notes))


@_add.register
def _add_file(result: FileFit, page: Page) -> None:
    page.subheading(Verbatim(f"{result.path.name}, trace {result.column}"))
    page.paragraph(fit_tables.file_headline(result))
    for table in fit_tables.file_tables(result):
        _add_table(page, table)
    page.figure(fit_plots.file_figure(result), "The trace and its fit.")
    page.paragraph(" ".join(result.notes))


@_add.register
def _add_ring(ring: RingFit, page: Page) -> None:
    _add_table(page, fit_tables.coupling_table(ring))
    if ring.lines:
        figure, (ax,) = new_figure()
        points = [(each.wavelength_nm, each.q_loaded, each.q_loaded_ci95) for each in ring.lines]
        wavelength_nm, q_loaded, ci95 = np.array(points).T
        ax.errorbar(wavelength_nm, q_loaded, ci95, fmt="o")
        ax.set(xlabel="Wavelength (nm)", ylabel="Q_L")
        page.figure(figure, "The loaded Q of each resonance, with its 95% interval.")
    page.paragraph(" ".join(ring.notes))


@_add.register
def _add_cascade(cascade: CascadeFit, page: Page) -> None:
    fit_plots.add_cascade(page, cascade)
    page.paragraph(" ".join(cascade.notes))


@_add.register
def _add_calibration(calibration: Calibration, page: Page) -> None:
    page.subheading(Verbatim(f"Calibration of {calibration.chip}"))
    facts = [("made", calibration.created), ("bench", Verbatim(calibration.bench.source)), ("step", calibration.step)]
    facts.append(("probe (nm)", ", ".join(f"{channel.probe_nm:.4f}" for channel in calibration.channels)))
    if calibration.range_l is not None:
        facts.append(("range L", f"{calibration.range_l:g}"))
    if quality := calibration.quality:
        outcome = f"{'passed' if quality.passed else 'failed'} at a tolerance of {quality.tolerance:.2%}"
        facts.append(("max relative error", f"{quality.max_rel_error:.3%}; {outcome}"))
    page.table(["figure", "value"], facts)
    rows = [
        [
            str(number),
            *("-" if v is None else f"{v:.4f}" for v in (ring.heater_v, ring.bias_v, ring.gain_v, ring.a, ring.b)),
        ]
        for number, ring in enumerate(calibration.rings, 1)
    ]
    _add_table(page, (["ring", "heater (V)", "bias (V)", "gain (V)", "a", "b"], rows))
    page.figure(_settings_figure(calibration), "What the heaters get, and the drive against the control level.")


def _settings_figure(calibration: Calibration) -> Figure:
    figure, axes = new_figure(1, 1 if calibration.range_l is None else 2)
    rings = np.arange(1, len(calibration.rings) + 1)
    axes[0].bar(rings, calibration.heaters_v)
    axes[0].set(xlabel="Ring", ylabel="Heater (V)")
    axes[0].locator_params(axis="x", integer=True)
    if calibration.range_l is not None:
        control = np.array([[0.0], [calibration.range_l]])
        if any(channel.probe_gain_nm for channel in calibration.channels):
            axes[1].plot(control, 1e3 * (calibration.wavelengths_nm(control) - calibration.wavelengths_nm(0.0)))
            axes[1].set_ylabel("Laser detuning (pm)")
        else:
            axes[1].plot(control, calibration.electrodes_v(control), label=[f"ring {ring}" for ring in rings])
            axes[1].set_ylabel("Electrode (V)")
            axes[1].legend(fontsize=8).set_visible(rings.size <= 8)
        axes[1].set_xlabel("Control I")
    return figure

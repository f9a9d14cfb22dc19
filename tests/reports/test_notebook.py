from pathlib import Path

import numpy as np
import pytest

from aeflab.analysis.saved_sweeps import fit_file
from aeflab.analysis.spectrum import fit_spectrum
from aeflab.records.calibration import load_calibration
from aeflab.records.results_table import TableWriter
from aeflab.records.runs import RunWriter, open_run
from support.spectra import TextbookRing, measured

STORED = Path(__file__).parents[1] / "samples" / "run-1"
X = np.arange(1549.0, 1551.0, 0.004)
POWER = measured(TextbookRing.from_q(38_800, 25_800).through(X), np.random.default_rng(0))


def saved_fit(folder):
    np.savetxt(folder / "a&b.csv", np.c_[X, POWER])
    return fit_file(folder / "a&b.csv")


def own_run(folder):
    writer = RunWriter(folder, "Own", {"chip": "<b>"})
    TableWriter(writer.path / "results.csv", ["Time (s)", "<i>"], []).add({"Time (s)": 1.0, "<i>": 2.5})
    writer.end("failed", "it broke")
    return writer


@pytest.mark.parametrize(
    ("make", "phrases"),
    [
        (lambda folder: open_run(STORED), ["Softmax: finished", "simulated"]),
        (own_run, ["&lt;b&gt;", "&lt;i&gt;", "<td>2.5</td>", "it broke"]),
        (lambda folder: load_calibration(STORED), ["Calibration of", "gain (V)"]),
        (lambda folder: fit_spectrum(X, POWER), ["1 resonance", "<td>1550.0000"]),
        (saved_fit, ["a&amp;b.csv", "under-coupled"]),
        (lambda folder: saved_fit(folder).ring, ["under-coupled"]),
    ],
)
def test_a_result_shows_as_a_table_and_a_plot(make, phrases, tmp_path):
    html = make(tmp_path)._repr_html_()
    assert [phrase for phrase in ["<table>", "<img", *phrases] if phrase not in html] == []
    assert "could not all be shown" not in html

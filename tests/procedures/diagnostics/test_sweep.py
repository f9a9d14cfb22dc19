import numpy as np
import pytest
from pymeasure.experiment import Results, Worker

from aeflab import open_bench
from aeflab.errors import InputError
from aeflab_procedures import ResonanceSweep, run
from support.benches import virtual

RING = "rings=1,offset_sigma_pm=0,tec=none"
SPAN = {"start_nm": 1549, "stop_nm": 1551}


def swept(tmp_path, spec="", chip=None, **settings):
    with open_bench(virtual(f"{RING},{spec}", chip=chip or {})) as bench:
        return run(ResonanceSweep(**settings), bench, out=tmp_path)


def through(outcome):
    trace = outcome.trace("sweep")
    return trace.arrays["power_w"][:, 1] / trace.attributes["input_w"]


@pytest.mark.parametrize("guess", [{"fsr_nm": 4.1}, {"q_loaded": 4000}])
def test_the_default_sweep_outgrows_a_wrong_first_guess(tmp_path, guess):
    result = swept(tmp_path, chip=guess).result
    assert result["fsr_nm"] == pytest.approx(8.3, abs=0.1)
    assert result["resonances"][0]["q_loaded"] == pytest.approx(25150, rel=0.01)


@pytest.mark.parametrize("as_file", [False, True])
def test_a_loop_back_sweep_divides_out_the_loss_and_ripple_of_the_fibres(tmp_path, as_file):
    fibres = "facet_ripple_db=1,coupling_loss_db=9"
    reference = swept(tmp_path, f"{fibres},ring1.offset_pm=4000", **SPAN)
    path = reference.path
    if as_file:
        path = tmp_path / "loop-back.csv"
        columns = np.column_stack([reference.trace("sweep").arrays["wavelength_nm"], 10 * np.log10(through(reference))])
        np.savetxt(path, columns, delimiter=",", header="Wavelength (nm),Transmission (dB)", comments="")
    divided = swept(tmp_path, fibres, reference=path, **SPAN)
    assert np.ptp(through(reference)) > 0.15 * through(reference).mean()
    assert through(divided)[:100] == pytest.approx(1.0, abs=0.01)
    with pytest.raises(InputError, match=r"the reference covers 1549\.00 to 1551\.00 nm"):
        swept(tmp_path, reference=path, start_nm=1549, stop_nm=1552)


def test_the_tap_divides_out_the_lasers_own_changes(tmp_path):
    outcome = swept(tmp_path, "tap=yes", reference="tap", **SPAN)
    raw_w, divided_w = (outcome.trace(name).arrays["power_w"] for name in ("undivided", "sweep"))
    assert np.ptp(divided_w[:, 2]) < 1e-9 * divided_w[0, 2] < np.ptp(raw_w[:, 2])
    assert divided_w[:, 1] / divided_w[:, 2] == pytest.approx(raw_w[:, 1] / raw_w[:, 2])
    with pytest.raises(InputError, match="lacks: a tap"):
        swept(tmp_path, reference="tap")


def test_a_stock_pymeasure_worker_gets_the_spectrum_and_the_resonances(tmp_path):
    procedure = ResonanceSweep(bench_file=f"sim:high-q,{RING}", out=tmp_path, **SPAN)
    results = Results(procedure, str(tmp_path / "results.csv"))
    worker = Worker(results)
    worker.start()
    worker.join(60)
    table = results.data
    assert len(table) > 500
    assert table["Wavelength (nm)"].is_monotonic_increasing
    assert table["Power (W)"].min() < 0.1 * table["Power (W)"].max()
    assert table["Loaded Q"].dropna().tolist() == [pytest.approx(25150, rel=0.01)]
    assert len(swept(tmp_path, **SPAN).results()["Loaded Q"]) == 1

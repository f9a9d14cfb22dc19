import numpy as np
import pytest

from aeflab.analysis.spectrum import fit_cascade, fit_ring, fit_spectrum
from aeflab.errors import InputError
from support.spectra import TextbookRing, measured

X = np.arange(1540.0, 1560.0, 0.002)
LENGTH_UM = 2 * np.pi * 20


def fitted(power, seed=0):
    return fit_spectrum(X, measured(power, np.random.default_rng(seed)))


def solutions(ring_fit):
    return {found.regime: found for found in ring_fit.lines[1].solutions}


def test_the_papers_ring_gives_back_the_papers_figures():
    ring = fit_ring(fitted(TextbookRing.from_q(38_800, 25_800).through(X)), length_um=LENGTH_UM)
    found = solutions(ring)["add-drop"]
    assert (found.q_intrinsic, found.q_external, found.d_max) == pytest.approx((38_800, 25_800, 0.36), rel=3e-3)
    assert ring.group_index == pytest.approx(2.30, abs=0.01)


@pytest.mark.parametrize(
    ("regime", "q_intrinsic", "q_external"), [("under-coupled", 3e4, 9e4), ("over-coupled", 9e4, 3e4)]
)
def test_a_ring_with_one_bus_has_two_solutions_and_one_is_the_truth(regime, q_intrinsic, q_external):
    truth = TextbookRing.from_q(q_intrinsic, q_external, buses=1)
    found = solutions(fit_ring(fitted(truth.through(X)), length_um=LENGTH_UM))
    assert (found[regime].q_intrinsic, found[regime].q_external) == pytest.approx((q_intrinsic, q_external), rel=2e-3)
    assert found["under-coupled"].q_intrinsic == pytest.approx(found["over-coupled"].q_external)
    assert found[regime].loss_db_per_cm == pytest.approx(-20 * np.log10(truth.a) / (LENGTH_UM * 1e-4), rel=2e-3)


def test_a_low_finesse_does_not_bias_the_split_between_loss_and_coupling():
    found = solutions(fit_ring(fitted(TextbookRing.from_q(6000, 2000).through(X))))["add-drop"]
    assert found.q_intrinsic / found.q_external == pytest.approx(3.0, rel=3e-3)


def test_both_ports_together_resolve_unequal_couplers_and_narrow_the_interval():
    truth = TextbookRing(r1=0.985, r2=0.996, a=0.994)
    through, drop = fitted(truth.through(X)), fitted(truth.drop(X), 1)
    ring = fit_ring(drop, through)
    q_intrinsic = np.pi * 1550 / 8.29 / -np.log(truth.a)
    assert solutions(ring)["over-coupled"].q_intrinsic == pytest.approx(q_intrinsic, rel=0.01)
    assert ring.lines[1].drop_ratio == pytest.approx(truth.drop(np.array(1550.0)), rel=2e-3)
    assert ring.lines[1].q_loaded_ci95 < through.resonances[1].q_loaded_ci95
    assert abs(ring.lines[1].q_loaded - truth.q_loaded()) < 2 * ring.lines[1].q_loaded_ci95
    with pytest.raises(InputError, match="dips and dips"):
        fit_ring(through, through)


def test_a_drop_port_alone_says_that_it_gives_no_intrinsic_q():
    ring = fit_ring(fitted(TextbookRing.from_q(38_800, 25_800).drop(X)))
    assert not solutions(ring)
    assert "through port" in ring.notes[0]


@pytest.mark.parametrize(("rings", "papers_error"), [(5, 0.109), (10, 0.0268)])
def test_a_cascades_flank_has_the_papers_error(rings, papers_error):
    truth, x = TextbookRing.from_q(1e6, 25_800), np.arange(1549.7, 1550.3, 0.0002)
    power = measured(truth.drop(x) ** rings, np.random.default_rng(0), floor=1e-9)
    cascade = fit_cascade(x, power, rings)
    assert (cascade.q_loaded, cascade.fitted_rings) == pytest.approx((truth.q_loaded(), rings), rel=5e-3)
    assert cascade.max_rel_error == pytest.approx(papers_error, rel=0.06)
    assert cascade.transfer == pytest.approx(np.exp(cascade.control - 8), rel=1.1 * papers_error)
    assert "cascade" in fit_spectrum(x, power).resonances[0].flags


def test_a_cascade_says_when_its_shape_or_its_flank_is_not_as_asked():
    x = np.arange(1549.0, 1551.0, 0.02)
    power = measured(TextbookRing.from_q(38_800, 25_800).drop(x) ** 5, np.random.default_rng(0))
    coarse = fit_cascade(x, power, 10)
    assert "5.0 rings, not 10" in coarse.notes[0]
    assert coarse.max_rel_error is None
    assert "finer steps" in coarse.notes[1]

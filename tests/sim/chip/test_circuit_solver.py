"""The chip against scikit-rf, which is given only couplers and lengths of waveguide, and solves the circuit itself."""

import itertools

import numpy as np
import pytest

from aeflab.bench.loading.load import load_bench
from aeflab.model.ring import RING_PRESETS
from aeflab_sim import truth
from aeflab_sim.backend import SimulatedBackend
from aeflab_sim.chip.optics import along_bus, junction_factors
from support.peers import peer

pytestmark = pytest.mark.peers

OPTICAL_LENGTH_NM = 1550**2 / 8.29
LIGHT_NM_PER_S = 2.99792458e17


@pytest.fixture(scope="module")
def skrf():
    return peer("skrf")


class Circuit:
    def __init__(self, skrf, wavelengths_nm):
        self.skrf, self.wavelengths_nm, self.links, self.names = skrf, wavelengths_nm, [], itertools.count()
        self.frequency = skrf.Frequency.from_f(LIGHT_NM_PER_S / wavelengths_nm, unit="Hz")

    def part(self, matrix):
        s = np.array([[np.broadcast_to(cell, self.wavelengths_nm.shape) for cell in row] for row in matrix], complex)
        return self.skrf.Network(frequency=self.frequency, s=s.transpose(2, 0, 1), name=f"part{next(self.names)}")

    def join(self, one, other, field, reflection=0.0):
        guide = self.part([[reflection, field], [field, -reflection]])
        self.links += [[one, (guide, 0)], [(guide, 1), other]]

    def ring(self, resonance_nm, q_intrinsic, q_external, drawn_nm=1550, coupler_ratio=1.0):
        """Its input, through, drop and add ports. A photon's lifetime gives a round trip's loss and coupling."""
        per_q = 2 * np.pi * OPTICAL_LENGTH_NM / drawn_nm
        couplers = []
        for share in np.array([coupler_ratio, 1]) / (1 + coupler_ratio):
            bar = np.exp(-share * per_q / q_external / 2)
            cross = 1j * np.sqrt(1 - bar**2)
            couplers.append(self.part([[0, bar, 0, cross], [bar, 0, cross, 0], [0, cross, 0, bar], [cross, 0, bar, 0]]))
        top, bottom = couplers
        phase = 2 * np.pi * OPTICAL_LENGTH_NM * (resonance_nm / drawn_nm) * (1 / resonance_nm - 1 / self.wavelengths_nm)
        half = np.exp(-per_q / q_intrinsic / 4 + 0.5j * phase)
        self.join((top, 3), (bottom, 2), half)
        self.join((bottom, 3), (top, 2), half)
        return (top, 0), (top, 1), (bottom, 1), (bottom, 0)

    def fields(self, source, *ends):
        """The field that leaves each end. Every other port is matched."""
        ports = [self.skrf.circuit.Circuit.Port(self.frequency, f"port{n}") for n in range(1 + len(ends))]
        links = [[(port, 0), end] for port, end in zip(ports, (source, *ends), strict=True)]
        return self.skrf.circuit.Circuit(links + self.links).s_external[:, 1:, 0].T


def virtual(spec):
    backend = SimulatedBackend(load_bench(f"sim:{spec}"))
    return backend, truth.true_rings(backend)


def as_built(circuit, ring):
    return circuit.ring(ring.resonance_nm, ring.q_intrinsic, ring.q_external, ring.drawn_nm, ring.coupler_ratio)


def simulated(backend, wavelengths_nm):
    resonances_nm = np.array([[ring.resonance_nm for ring in truth.true_rings(backend)]])
    return backend.rig.chip.optics.light(wavelengths_nm[:, np.newaxis], np.ones((1, 1, 1)), resonances_nm)


@pytest.mark.parametrize("preset", ["fdtd", "high-q", "fdtd,q_log_sigma=0.2,coupler_log_sigma=0.5"])
@pytest.mark.parametrize("depth", [1, 5])
def test_a_ring_and_a_cascade_agree_with_the_solver_at_every_port(skrf, preset, depth):
    backend, rings = virtual(f"{preset},rings={depth},seed=1,offset_sigma_pm=40,coupling_loss_db=0")
    wavelengths_nm = np.concatenate(
        [np.linspace(1558.5, 1558.1, 21), np.linspace(1557, 1551, 7), np.linspace(1550.2, 1549.8, 41)]
    )
    circuit = Circuit(skrf, wavelengths_nm)
    ports = [as_built(circuit, ring) for ring in rings]
    for ring, before, after in zip(rings, ports, ports[1:], strict=False):
        circuit.join(before[2], after[0], np.sqrt(0.9) * 10 ** (-ring.stage_loss_db / 20))
    output, *monitors = np.abs(circuit.fields(ports[0][0], ports[-1][2], *(each[1] for each in ports))) ** 2
    light = simulated(backend, wavelengths_nm)
    assert light.outputs[:, 0] == pytest.approx(output * 10 ** (-rings[-1].stage_loss_db / 10), rel=1e-3, abs=0)
    assert pytest.approx(np.array(monitors), rel=1e-3, abs=0) == light.monitors.T


def on_two_buses(circuit, ports, gaps):
    for before, after, gap in zip(ports, ports[1:], gaps, strict=False):
        circuit.join(before[1], after[0], gap)
        circuit.join(before[3], after[2], gap)
    return circuit.fields(ports[0][0], ports[-1][1], ports[0][2])


def test_a_wdm_stage_of_interfering_rings_agrees_with_the_solver(skrf):
    ring, resonances_nm = RING_PRESETS["high-q"], 1550 + 0.08 * np.arange(8)
    wavelengths_nm, gaps = np.linspace(1550.7, 1549.9, 41), np.exp(1j * np.random.default_rng(0).uniform(0, 6, 8))
    circuit = Circuit(skrf, wavelengths_nm)
    expected = on_two_buses(circuit, [circuit.ring(each_nm, 1e6, 25_800) for each_nm in resonances_nm], gaps)
    through, drop = ring.fields((1550 * (1 - resonances_nm / wavelengths_nm[:, np.newaxis]))[..., np.newaxis])
    found = np.array(along_bus(through, drop, gaps[:, np.newaxis]))[:, :, 0, 0]
    assert np.abs(found) ** 2 == pytest.approx(np.abs(expected) ** 2, rel=2e-3, abs=0)


def test_dropped_powers_that_add_are_the_solvers_mean_over_the_phase_between_two_rings(skrf):
    close = "ring1.offset_pm=0,ring2.offset_pm=-4050,stage_loss_sigma_db=0,stage_loss_db=0"
    backend, rings = virtual(
        f"rings=1,channels=2,topology=wdm,{close},coupling_loss_db=0,demux_loss_db=0,demux_isolation_db=0"
    )
    wavelengths_nm, powers = np.linspace(1550.2, 1549.9, 16), []
    for phase in np.pi * np.arange(24) / 24:
        circuit = Circuit(skrf, wavelengths_nm)
        powers.append(
            np.abs(on_two_buses(circuit, [as_built(circuit, ring) for ring in rings], [np.exp(1j * phase)])) ** 2
        )
    light = simulated(backend, wavelengths_nm)
    assert np.array([light.monitors[:, 0], light.outputs.sum(axis=1)]) == pytest.approx(
        np.mean(powers, axis=0), rel=2e-3
    )


def test_reflections_between_stages_agree_with_the_solver(skrf):
    wavelengths_nm, reflection = np.linspace(1550.1, 1549.9, 21), 0.1
    circuit = Circuit(skrf, wavelengths_nm)
    ports = [circuit.ring(1550, 1e6, 25_800) for _ in range(4)]
    for before, after in itertools.pairwise(ports):
        circuit.join(before[2], after[0], np.sqrt(1 - reflection), np.sqrt(reflection))
    drops = RING_PRESETS["high-q"].fields(1550 * (1 - 1550 / wavelengths_nm))[1][:, np.newaxis].repeat(4, axis=1)
    found = (np.abs(drops) ** 2 * junction_factors(drops, reflection)).prod(axis=1)
    assert found == pytest.approx(np.abs(circuit.fields(ports[0][0], ports[-1][2])[0]) ** 2, rel=1e-3, abs=0)

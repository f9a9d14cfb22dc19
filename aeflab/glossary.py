"""The words and symbols of aeflab, as plain text. The manual's glossary and the window's Help menu both show these."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Term:
    name: str
    meaning: str
    group: str


_GROUPS = {
    "Rings": {
        "ring": "A loop of waveguide between two straight ones. Light on resonance crosses from one to the other.",
        "bus": "A straight waveguide that runs past a ring.",
        "drop port": "Where the light that crossed a ring comes out. It is brightest on resonance.",
        "through port": "Where the light that missed a ring comes out. A detector there is that ring's monitor.",
        "resonance": "A wavelength that fits a whole number of times round a ring. Names such as log_line and the "
        "calibration file's key 'line' mean its shape.",
        "linewidth": "The full width of a resonance at half its height (FWHM).",
        "half-width": "Half the linewidth. Detunings are counted in half-widths.",
        "detuning": "The distance between the light's wavelength and a ring's resonance.",
        "flank": "The side of a resonance, where the dropped power changes quickly with the detuning.",
        "FSR": "The free spectral range: the distance from one resonance of a ring to its next.",
        "finesse": "The FSR divided by the linewidth.",
        "Q": "The wavelength divided by the linewidth, also called the loaded Q or Q_L. Q_i is what the ring's own "
        "loss would allow, and Q_ext what its couplers would: 1/Q_L = 1/Q_i + 1/Q_ext.",
        "D_max": "The share of the light that a ring drops on resonance.",
        "extinction": "The depth of a resonance in dB, from its highest power to its lowest.",
        "Lorentzian": "The shape 1 / (1 + d^2) of a lone resonance, d half-widths from its centre. The Airy shape is "
        "the exact form, which repeats every FSR.",
        "TFLN": "Thin-film lithium niobate, the chip's material. A voltage changes its refractive index.",
    },
    "The exponential": {
        "cascade": "Rings in a row, each fed by the drop port of the one before. Their transmissions multiply.",
        "I": "The control level, from 0 to L. It is the number whose exponential the cascade makes.",
        "L": "The range of the control level. The output rises by a factor of exp(L) from I = 0 to I = L.",
        "a": "A ring's detuning at I = 0, in half-widths.",
        "b": "How many half-widths a ring moves for each unit of I. Its detuning is a + b I.",
        "b_V": "How many half-widths a ring moves for each volt on its electrode.",
        "y(I)": "The transfer curve: the cascade's transmission at each control level.",
        "C": "The scale that brings C y(I) closest to exp(I - L).",
        "swing": "How far a ring moves over the whole range: b L half-widths, or b L / b_V volts.",
        "flank loss": "The light that is lost at I = L because the rings sit on their flanks, not on their peaks.",
        "family": "What a design may choose: one a and b for all rings (identical, as in the paper), an a for each "
        "ring (common-slope), or both for each ring (per-ring).",
        "objective": "What a design makes small: the max relative error (exp), or the row error (softmax).",
        "max relative error": "The largest error of C y(I), as a share of exp(I - L), anywhere in the range.",
    },
    "Softmax": {
        "logit": "One of the numbers that softmax takes. A logit of -inf is masked, and gets probability 0.",
        "row": "The logits that one softmax takes together. In attention, one query's scores for all its keys.",
        "softmax": "The function that turns a row x into probabilities: exp(x_j) over the sum of all exp(x_k).",
        "tail": "The logits more than L under their row's largest. They are dropped (given probability 0) or "
        "clamped (sent as I = 0).",
        "row error": "The largest difference between a row's probabilities and those of the exact softmax.",
        "p95": "The 95th percentile: 95 rows in 100 have a smaller error. p50 is the median.",
        "G": "The sum of exp(x - max x) over a row. It runs from 1 to the row's length.",
        "S": "The sum of a row's readings. It is proportional to G and to the input power.",
        "S_ref": "The value at which the loop holds S. A probability is a reading divided by S_ref.",
        "loop": "The feedback that changes the input power until S equals S_ref.",
        "pass": "One trip through a row's control levels, at one input power.",
    },
    "The bench": {
        "bench": "The chip and its rack of instruments, as one bench file describes them.",
        "virtual bench": "A simulated chip behind emulated instruments. The same drivers and procedures run on it.",
        "twin": "A virtual bench that is made from the measurements of one chip.",
        "probe": "The laser light that goes through the cascade, or its wavelength.",
        "electrode": "Moves a ring a little, and fast, by a voltage: V = bias + gain I.",
        "heater": "Moves a ring far, and slowly, and only towards longer wavelengths.",
        "crosstalk": "The shift that one ring's heater gives to the other rings.",
        "DAC": "The voltage source that drives the electrodes. Its span limits the swing.",
        "TEC": "The thermo-electric controller that holds the chip's temperature. In Python it is bench.stage.",
        "stage": "One ring's place in a cascade. bench.stage alone means the chip's mount, with its TEC.",
        "WDM": "Wavelength-division multiplexing: several wavelengths share one waveguide, each carrying one logit.",
        "channel": "One probe wavelength with its own output, on a chip that has several.",
        "column": "The rings of one channel: its own cascade.",
        "topology": "How the channels and rings of a chip are joined.",
        "LineSettings": "The settings of the connection to an instrument, such as its baud rate.",
        "safe state": "The light off, and all heaters and electrodes at 0 V.",
    },
    "Runs": {
        "procedure": "One job on a bench, such as a sweep or a calibration.",
        "run": "One performance of a procedure, and the folder that keeps its settings, data and result.",
        "sweep": "A recording of power while the laser's wavelength moves. A scan moves voltages instead.",
        "characterisation": "Measuring a chip's properties, for its datasheet.",
        "alignment": "Finding each ring's resonance, and heating it onto the probe.",
        "calibration": "Finding each ring's bias and gain, and the scale C. Also the file that holds them.",
        "trim": "A small correction that brings the rings back after they have drifted.",
        "drift": "A slow shift of the resonances. Bias relaxation is the part that a steady voltage causes.",
        "error budget": "A calibration's error split by cause, with what to try against each.",
        "tolerance": "The largest error with which a run still passes.",
        "bench time": "The time that a run takes on the instruments. A virtual bench runs faster than its own clock.",
        "lot": "Many virtual chips of one design, each calibrated, to find the share that pass.",
    },
}


def terms() -> tuple[Term, ...]:
    """Every term, group by group, in an order in which they can be read."""
    return tuple(Term(name, meaning, group) for group, words in _GROUPS.items() for name, meaning in words.items())

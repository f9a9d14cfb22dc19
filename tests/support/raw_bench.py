"""A virtual bench spoken to in bare bytes, with no driver in between."""

import numpy as np

from aeflab.bench.backend import LineSettings
from aeflab.bench.loading.load import load_bench
from aeflab_sim.backend import SimulatedBackend

IDEAL = "offset_sigma_pm=0,q_sigma=0,tuning_sigma=0,heater_sigma=0,stage_loss_sigma_db=0,tec_wander_k=0,ambient_c=25"
QUIET = "meter_floor_w=0,meter_range_noise=0,meter_relative_noise=0"


class Line:
    def __init__(self, connection, end):
        self.connection, self.end = connection, end

    def send(self, *messages):
        self.connection.write(b"".join((m if isinstance(m, bytes) else m.encode()) + self.end for m in messages))

    def read(self, timeout_s=30):
        return self.connection.read_until(self.end, timeout_s)

    def ask(self, message):
        self.send(message)
        return self.read()

    def number(self, message):
        return float(self.ask(message))

    def block(self, message, dtype):
        self.send(message)
        header = self.connection.read_exactly(2, 30)
        assert header[:1] == b"#"
        payload = self.connection.read_exactly(int(self.connection.read_exactly(int(header[1:]), 1)), 1)
        if self.end == b"\n":
            assert self.read().strip() == b""
        return np.frombuffer(payload, dtype)

    def error(self):
        return int(self.ask("SYST:ERR?").split(b",")[0])


class RawBench:
    """Each instrument is an attribute, by its name in the bench file."""

    def __init__(self, *options, source=None):
        self.config = load_bench(source or "sim:" + ",".join(options))
        self.backend = SimulatedBackend(self.config)
        self.sleep, self.now = self.backend.clock.sleep, self.backend.clock.now
        for name, entry in self.config.instruments.items():
            end = b"\r" if entry.driver in ("santec-tsl570", "stahl-hv") else b"\n"
            setattr(self, name, Line(self.backend.open(entry.resource, LineSettings()), end))

    def light(self, wavelength_nm=1550.0):
        """1 mW into the chip, and the meter reading watts, on the reference rack."""
        self.laser.send(f"SOUR0:WAV {wavelength_nm:.4f}NM", "SOUR0:POW 1MW", "SOUR0:POW:STAT 1")
        self.voa.send("OUTP1 1")
        self.meter.send(*(f"SENS{port}:POW:{setting}" for port in range(1, 9) for setting in ("UNIT 1", "ATIM 1MS")))
        self.sleep(1)
        return self

    def powers_w(self):
        return self.meter.block("READ:POW:ALL?", "<f4").astype(float)

    def arm(self, points, averaging, ports=(1,), trigger="SME"):
        self.meter.send(*(f"SENS{port}:FUNC:STAT LOGG,STOP" for port in range(1, 9)))
        self.meter.send(*(f"TRIG{port}:INP {trigger};:SENS{port}:POW:RANG 0DBM" for port in ports))
        self.meter.send(f"SENS1:FUNC:PAR:LOGG {points},{averaging}", *(f"SENS{n}:FUNC:STAT LOGG,STAR" for n in ports))

    def logged_w(self, port=1):
        assert self.meter.ask(f"SENS{port}:FUNC:STAT?") == b"LOGGING_STABILITY,COMPLETE\n"
        return self.meter.block(f"SENS{port}:FUNC:RES?", "<f4").astype(float)

    def sweep(self, start_nm, stop_nm, step_pm=1, ports=(1,)):
        """Wavelengths in nm and a trace for each port, by the sequence of the Keysight guides."""
        settings = ("MODE CONT", f"STAR {start_nm}NM", f"STOP {stop_nm}NM", f"STEP {step_pm}PM", "SPE 10NM/S", "LLOG 1")
        self.laser.send(*(f"SOUR0:WAV:SWE:{setting}" for setting in settings), "TRIG0:OUTP STF", "TRIG0:INP SWS")
        assert self.laser.ask("SOUR0:WAV:SWE:CHEC?") == b"0,OK\n"
        self.arm(int(self.laser.ask("SOUR0:WAV:SWE:EXP?")), f"{50 * step_pm}US", ports)
        self.laser.send("SOUR0:WAV:SWE 1")
        while int(self.laser.ask("SOUR0:WAV:SWE:FLAG?")) % 2 == 0:
            self.sleep(0.1)
        self.laser.send("SOUR0:WAV:SWE:SOFT")
        while self.laser.ask("SOUR0:WAV:SWE?") != b"+0\n":
            self.sleep(0.1)
        return 1e9 * self.laser.block("SOUR0:READ:DATA? LLOG", "<f8"), *(self.logged_w(port) for port in ports)

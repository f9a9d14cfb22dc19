"""Other people's clients read the emulated oscilloscope, and NI's package runs NI's kind of script on the card."""

import base64
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from support.peers import peer, served

pytestmark = pytest.mark.peers


def lit_through_v(rack):
    """Light the chip, and return what the monitor's photodiode gives by the bench file: 3 dB is lost in coupling."""
    rack.light(power_dbm=0.0)
    return 0.5e-3 * rack.config.photodiodes[rack.config.chip.rings[0].monitor].v_per_w


@pytest.mark.parametrize("form", ["WORD", "BYTE"])
def test_keyoscacquire_reads_the_photodiode(form):
    keyoscacquire = peer("keyoscacquire")
    with served("meter=keysight-infiniivision") as rack, pytest.MonkeyPatch.context() as patch:
        expected_v = lit_through_v(rack)
        manager = peer("pyvisa").ResourceManager("@py")
        # It sets no terminator, which a raw socket needs.
        opened = manager.open_resource(rack.address("scope"), read_termination="\n")
        patch.setattr(type(manager), "open_resource", lambda *_, **__: opened)
        with keyoscacquire.Oscilloscope(address=rack.address("scope"), verbose=False) as scope:
            scope.write(":CHAN2:RANG 1.6")
            scope.write(":CHAN2:OFFS 0.6")
            scope.set_acquiring_options(wav_format=form, acq_type="HRESolution", verbose_acquistion=False)
            scope.run()
            times_s, volts, channels = scope.get_trace(channels=[2])
        assert (channels, np.ptp(times_s)) == ([2], pytest.approx(1e-3, rel=0.01))
        assert volts.mean() == pytest.approx(expected_v, rel=0.07)
        assert rack.errors("scope") == []


def test_pymeasure_sets_up_the_oscilloscope_with_the_same_commands():
    kind = peer("pymeasure.instruments.keysight").KeysightDSOX1102G
    with served("meter=keysight-infiniivision") as rack:
        scope = kind(rack.address("scope"), visa_library="@py", read_termination="\n", write_termination="\n")
        with closing(scope.adapter):
            scope.timebase_mode, scope.timebase_range, scope.timebase_offset = "main", 0.5, 0.25
            scope.ch1.probe_attenuation, scope.ch1.coupling, scope.ch1.invert = 1, "dc", False
            scope.ch1.range, scope.ch1.offset = 4.0, 1.5
            assert (scope.timebase_range, scope.timebase_offset, scope.ch1.range, scope.ch1.offset) == (
                0.5,
                0.25,
                4,
                1.5,
            )
        assert rack.errors("scope") == []


def test_qcodes_reads_the_photodiode_on_an_infiniium(monkeypatch):
    module = peer("qcodes.instrument_drivers.Keysight.Infiniium")
    # It gives PyVISA a type alias as the container, which PyVISA does not know for an array.
    monkeypatch.setattr(module, "npt", SimpleNamespace(NDArray=np.ndarray))
    kind = module.KeysightInfiniium
    with served("meter=keysight-infiniium") as rack:
        expected_v = lit_through_v(rack)
        with closing(kind("scope", rack.address("scope"), visalib="@py")) as scope:
            scope.ch2.display(True)
            scope.ch2.range(1.6)
            scope.ch2.offset(0.6)
            scope.acquire_mode("HRESolution")
            scope.acquire_points(500)
            scope.trigger_edge_source("LINE")
            scope.digitize()
            assert scope.ch2.trace().mean() == pytest.approx(expected_v, rel=0.07)
            assert np.ptp(scope.ch2.time_axis()) == pytest.approx(1e-3, rel=0.01)
        assert rack.errors("scope") == []


@contextmanager
def device_server(port):
    """A real gRPC server on loopback that hands each call to the served card."""
    grpc, lock = peer("grpc"), threading.Lock()
    with socket.create_connection(("127.0.0.1", port)) as link, link.makefile("rwb") as line:

        def call(name, request, context):
            with lock:
                line.write(b"%b %b\n" % (name.encode(), base64.b64encode(request)))
                line.flush()
                status, _, rest = line.readline().strip().partition(b" ")
            if status != b"OK":
                context.set_trailing_metadata([("ni-error", rest.split()[0].decode())])
                context.abort(grpc.StatusCode.UNKNOWN, rest.decode())
            return base64.b64decode(rest)

        class Handler(grpc.GenericRpcHandler):
            def service(self, details):
                name = details.method.rpartition("/")[2]
                return grpc.unary_unary_rpc_method_handler(lambda request, context: call(name, request, context))

        server = grpc.server(ThreadPoolExecutor(1), [Handler()])
        address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
        server.start()
        try:
            with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
                yield peer("nidaqmx").GrpcSessionOptions(channel, "")
        finally:
            server.stop(None).wait()


def test_nidaqmx_runs_an_ordinary_script_over_real_grpc():
    nidaqmx = peer("nidaqmx")
    with served("meter=ni-daqmx,electrodes=ni-daqmx") as rack, device_server(rack.server.ports["daq"]) as options:
        expected_v, wave_v = lit_through_v(rack), np.linspace(0.0, 1.0, 100)
        with nidaqmx.Task(grpc_options=options) as task:
            task.ai_channels.add_ai_voltage_chan("Dev1/ai0:1")
            assert task.read()[1] == pytest.approx(expected_v, rel=0.07)
        with nidaqmx.Task(grpc_options=options) as inputs, nidaqmx.Task(grpc_options=options) as outputs:
            inputs.ai_channels.add_ai_voltage_chan("Dev1/_ao0_vs_aognd")
            outputs.ao_channels.add_ao_voltage_chan("Dev1/ao0")
            for task in (inputs, outputs):
                task.timing.cfg_samp_clk_timing(1000.0, samps_per_chan=100)
            outputs.triggers.start_trigger.cfg_dig_edge_start_trig("/Dev1/ai/StartTrigger")
            outputs.write(wave_v)
            outputs.start()
            inputs.start()
            assert inputs.read(100) == pytest.approx(wave_v, abs=2e-3)
            with pytest.raises(nidaqmx.DaqError) as refusal:
                inputs.read(1)
            assert refusal.value.error_code == nidaqmx.error_codes.DAQmxErrors.SAMPLES_WILL_NEVER_BE_AVAILABLE

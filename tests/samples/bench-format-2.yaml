format: 2
name: my bench
instruments:
  laser: {driver: santec-tsl550, resource: "GPIB0::10::INSTR", triggers_meters: true}
  daq: {driver: ni-daqmx, resource: Dev1, triggers_meters: true}
  heaters: {driver: qontrol-q8iv, resource: COM3, stand_in: stahl-hv}
photodiodes:
  daq/0: {gain_v_per_a: 15000, responsivity_a_per_w: 1.05, offset_v: 0.008, bandwidth_hz: 1100000, saturation_v: 5}
  daq/1: {gain_v_per_a: 1510}
  daq/2: {gain_v_per_a: 47500}
voltage_attenuators:
  daq/3: {dark_v: 5.0, curve: [[0.0, 0.0], [2.5, 4.0], [5.0, 31.0]]}
chip:
  name: my chip
  fsr_nm: 4.1
  heater_ohm: 450
  tap: daq/2
  interferometer: {detector: daq/3, fsr_mhz: 200}
  reference_line: {detector: daq/4, wavelength_nm: 1550.516}
  channels:
    - {laser: laser/1, attenuator: daq/3, output: daq/0}
  rings:
    - {electrode: daq/0, monitor: daq/1}
    - {heater: heaters/0}
limits:
  laser_max_dbm: 5.0
  electrode_max_v: 10.0
  electrode_slew_v_per_s: 1000
  electrode_max_a: 1.0e-5
  heater_max_v: 12.0
  heater_max_w: 0.24
  heater_slew_v_per_s: 200

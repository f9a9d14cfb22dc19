format: 1
name: virtual
backend: sim
clock_speed: 1.0
visa_library: '@py'
instruments:
  laser:
    driver: keysight-n777x
    resource: SIM::laser
    timeout_s: 3.0
    triggers_meters: true
    options: {}
  voa:
    driver: keysight-n776x
    resource: SIM::voa
    timeout_s: 3.0
    triggers_meters: false
    options: {}
  meter:
    driver: keysight-n774x
    resource: SIM::meter
    timeout_s: 3.0
    triggers_meters: false
    options: {}
  dac:
    driver: qdac2
    resource: SIM::dac
    timeout_s: 3.0
    triggers_meters: true
    options: {}
  heaters:
    driver: qontrol-q8iv
    resource: SIM::heaters
    timeout_s: 3.0
    triggers_meters: false
    options: {}
  tec:
    driver: arroyo-5305
    resource: SIM::tec
    timeout_s: 3.0
    triggers_meters: false
    options: {}
chip:
  name: sim-high-q-5-seed0
  topology: single
  resonance_nm: 1550.0
  fsr_nm: 8.29
  q_loaded: 25151.1
  drop_peak: 0.9503
  stage_loss_db: 0.5776
  coupling_loss_db: 3.0
  tuning_pm_per_v: 9.07
  heater_ohm: 600.0
  heater_nm_per_w: 10.0
  heater_crosstalk: 0.05
  heater_fast_s: 0.005
  heater_slow_s: 2.0
  heater_slow_fraction: 0.1
  thermal_pm_per_k: 25.0
  temperature_controlled: true
  temperature_c: 25.0
  temperature_tolerance_k: 0.005
  temperature_hold_s: 40.0
  meter_floor_w: 1.1e-12
  channels:
  - {laser: laser/1, attenuator: voa/1, output: meter/1}
  rings:
  - {electrode: dac/1, heater: heaters/0, monitor: meter/2, channel: 1}
  - {electrode: dac/2, heater: heaters/1, monitor: meter/3, channel: 1}
  - {electrode: dac/3, heater: heaters/2, monitor: meter/4, channel: 1}
  - {electrode: dac/4, heater: heaters/3, monitor: meter/5, channel: 1}
  - {electrode: dac/5, heater: heaters/4, monitor: meter/6, channel: 1}
limits: {electrode_max_v: 10.0, electrode_slew_v_per_s: 2000.0, heater_max_v: 12.0, heater_max_w: 0.24, heater_slew_v_per_s: 500.0,
  max_step_v: 1.0, laser_max_dbm: 10.0, temperature_min_c: 15.0, temperature_max_c: 45.0}
virtual:
  preset: high-q
  rings: 5
  seed: 0
  channels: 1
  topology: single
  monitors: true
  drift: none
  resonance_nm: 1550.0
  fsr_nm: 8.29
  tuning_pm_per_v: 9.07
  heater_sigma: 0.05
  per_ring: []
  stage_transmission: 0.9
  coupling_loss_db: 3.0
  splitter_loss_db: 1.0
  splitter_imbalance_db: 0.3
  demux_loss_db: 3.0
  demux_adjacent_db: 30.0
  demux_isolation_db: 40.0
  interference: false
  electrode_max_v: 10.0
  electrode_bits: 20
  heater_max_v: 12.0
  heater_bits: 16
  heater_ohm: 600.0
  heater_nm_per_w: 10.0
  heater_crosstalk: 0.05
  heater_fast_s: 0.005
  heater_slow_s: 2.0
  heater_slow_fraction: 0.1
  thermal_pm_per_k: 25.0
  ambient_c: 22.0
  tec_settle_s: 20.0
  tec_wander_k: 0.001
  tec_wander_s: 20.0
  relaxation_fraction: 0.1
  relaxation_s: 1800.0
  walk_pm_per_root_hour: 0.5
  coupling_wander_db: 0.1
  coupling_wander_s: 600.0
  stage_reflection: 0.0
  splitting_pm: 0.0
  tuning_curvature_per_v: 0.0
  power_shift_pm_per_mw: 0.0
  hysteresis_fraction: 0.0
  hysteresis_width_v: 4.0
  light: true
  extra_loss_db: 0.0
  swapped: []
  reversed: []
  disconnected: []
  trigger_cables: true
  faults: []
  rack: reference
  exchange_s: 0.001
  laser_max_dbm: 10.0
  laser_step_pm: 0.1
  laser_tune_s: 0.3
  sweep_gap_s: 1.0
  sweep_ripple_pm: 1.0
  n7714a_tune_s: 10.0
  attenuator_max_db: 45.0
  attenuator_step_db: 0.001
  attenuator_settle_s: 0.02
  power_lag_s: 0.0
  power_delay_s: 0.0
  meter_floor_w: 1.0e-12
  meter_range_noise: 1.0e-07
  meter_relative_noise: 0.0003
  stahl_range_v: 14
  keysight_llog_clears: true
  mainframe_crlf: false
  mainframe_max_triggers: 100001
  mainframe_slot: 0
  attenuator_opc_waits: true
  meter_read_in_w: false
  meter_log_in_w: false
  meter_log_clips: false
  santec_scpi: false
  santec_spacing_reversed: false
  santec_power_log_float64: false
  qdac_error_space: true
  stahl_echo: false
  stahl_lock_reversed: false
  arroyo_crlf: true

format: 2
step: verified
chip: sim-high-q-3-typical-seed0
topology: single
bench:
  name: virtual
  source: sim:high-q,rings=3,realism=typical
  instruments: {laser: Keysight Technologies N7778C SIM00001 V2.022, voa: Keysight Technologies N7764A SIM00001 V2.022, meter: Keysight
      Technologies N7745C SIM00001 V2.022, dac: QDevil QDAC-II SIM00001 13-1.57, heaters: Qontrol Q8iv SIM1-0001, tec: Arroyo
      5305 SIM00001 2.20}
created: '2026-12-24T20:38:28+00:00'
version: 0.2.0
temperature_c: 25.0
power_dbm: -2.2
family: per-ring
range_l: 7.0
design_error: 0.15214948289547173
design_limit: design
objective: softmax
weight_rate: 0.75
measured:
  fsr_nm: 8.281722315096477
  heater_response_s: 0.026
  heater_slow_s: 18.062683480008392
  heater_slow_fraction: 0.06831679023890855
  output_lag_s: 0.00015157352949203847
  power_lag_s: 0.11485289315139502
  power_delay_s: 0.0
  relaxation_s: [0.0046, 0.0115, 0.0287, 0.0719, 0.18, 0.449, 1.12, 2.81]
  power_shift_pm_per_mw: -0.20732765793233876
  floor_w: 2.1255738367512047e-11
  relative_noise: 0.0007487740456858748
  power_scatter: 0.00765798409748573
quality:
  max_rel_error: 0.15530735704889775
  noise: 0.002464246117093627
  low_power_error: 0.0
  tolerance: 0.016260251640227395
  limited_by: design
  row_error: {p50: 0.0032755027177278073, p95: 0.010173501093484931, p99: 0.014462796367384649, max: 0.02233695985978046}
  budget:
  - {cause: design, error: 0.006281201601329783}
  - {cause: drift, error: 0.0038922994921551483}
channels:
- {probe_nm: 1553.7893, probe_gain_nm: 0.0, scale: 339.07015553937265, scale_sd: 0.4922638762109435, one_point_scale: 339.7564658139976,
  max_rel_error: 0.15530735704889775, background: 1.1623606990945462e-06, dark_share: 0.0003430124731578733}
rings:
- heater_v: 8.3263
  bias_v: -6.335101995015208
  gain_v: 2.186100578438524
  a: -4.359237794616156
  a_sd: 0.014049689067408676
  b: 0.5621486762177573
  b_sd: 0.00015024072054975127
  dark_v: -8.32045551407115
  relaxation: [-0.00249, 0.053572, -0.000436, 0.003822, -0.00221, 0.008397, 0.032783, 0.017591]
  heater_nm_per_w: {'1': 30.7925, '2': 4.4589}
  line:
    centre_v: 10.617232267300054
    centre_sd_v: 0.05444867463077577
    half_widths_per_v: 0.25714675791325475
    half_widths_per_v_sd: 6.872543835886288e-05
    pm_per_v: -8.725893382466607
    pm_per_v_sd: 0.07110449978407996
    finesse: 122.02865368170015
    correlation: 0.0
    correction: [0.0, 0.0132968, 0.0068563, 0.0148363, 0.0089346, 0.0046522, 0.0015202, 0.0005386, 3.68e-05, 2.37e-05, -5.8e-06,
      -7.37e-05, 1.03e-05, 1.6e-06, 6.0e-07, -2.0e-07]
    correction_span_v: [-19.824928128638277, -1.4274764919698466]
- heater_v: 7.7116
  bias_v: -7.7978745220338945
  gain_v: 2.4146807124572653
  a: -6.907691271578758
  a_sd: 0.012338154829118946
  b: 0.816612239409621
  b_sd: 0.00030477665175277164
  dark_v: -8.488121065359595
  relaxation: [0.000633, 0.033203, 0.010247, -0.019444, 0.034666, -0.037772, 0.054279, 0.021508]
  heater_nm_per_w: {'1': 4.7414, '2': 28.8249, '3': 4.863}
  line:
    centre_v: 12.62781600294468
    centre_sd_v: 0.035677950710672354
    half_widths_per_v: 0.33818642572359275
    half_widths_per_v_sd: 0.0001262181994416231
    pm_per_v: 9.666024269943195
    pm_per_v_sd: 0.07333150765347565
    finesse: 144.8768382098349
    correlation: 0.0
    correction: [0.0, 0.0052766, -0.0188293, -0.0016236, 0.000551, 0.0010526, 0.0005164, 1.92e-05, 6.2e-06, -3.0e-07, 0.0,
      0.0, -0.0, 0.0, -0.0, 0.0]
    correction_span_v: [-22.024874133028376, -3.256695332955495]
- heater_v: 3.4026
  bias_v: 3.7276357875599118
  gain_v: -1.1746582016811573
  a: -1.5828092897025703
  a_sd: 0.006815659966651536
  b: 0.3304012133231702
  b_sd: 8.484484275596002e-05
  dark_v: 8.214286220715524
  relaxation: [-0.000274, 0.058928, 0.002559, 0.004929, -0.012893, 0.020823, 0.035524, 0.018255]
  heater_nm_per_w: {'2': 4.3613, '3': 33.4228}
  line:
    centre_v: -1.8996435288380045
    centre_sd_v: 0.024188233987212086
    half_widths_per_v: 0.2812743424855875
    half_widths_per_v_sd: 7.22293877781052e-05
    pm_per_v: -8.976718346435064
    pm_per_v_sd: 0.08455908024859858
    finesse: 129.74875165555744
    correlation: 0.0
    correction: [0.0, 0.0183606, -0.0108207, 0.022869, -0.0103014, -0.0104304, 0.0122519, -0.0017732, -0.00445, 0.002794,
      0.0009747, -0.0017775, 0.0001129, 0.0006612, -0.0004873, -0.0001687]
    correction_span_v: [-7.155661404164361, 11.00703812830663]

format: 1
chip: sim-high-q-2-seed0
range_l: 8.0
power_dbm: -3.0
temperature_c: 25.0
heater_v: [8.3432, 9.0299]
bias_v: [4.7762, -9.4033]
gain_v: [-1.196, 2.3507]
probe_nm: [1551.0512]
probe_gain_nm: [0.0]
control: [4.0]

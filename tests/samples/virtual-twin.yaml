format: 1
virtual:
  preset: high-q
  rings: 2
  seed: 7
  fsr_nm: 8.3
  per_ring:
    - {ring: 1, offset_pm: -120, q_intrinsic: 900000, q_external: 24000, tuning_pm_per_v: 8.8, heater_nm_per_w: 9.5}
    - {ring: 2, offset_pm: 310, stage_loss_db: 0.2}
  faults:
    - {kind: timeout, instrument: tec, at_exchange: 2}

# A bench with the lab's own drivers. Remove the last line to run it on the real instruments.
instruments:
  # This driver has no emulator, so on a virtual bench a shipped one takes its place.
  laser: {driver: lab-laser, resource: "TCPIP::192.0.2.10::5025::SOCKET", stand_in: keysight-n777x}
  # This one brings its own, through the entry-point group aeflab.emulators.
  tec: {driver: lab-tec, resource: "TCPIP::192.0.2.11::5025::SOCKET"}
  meter: {driver: thorlabs-pm, resource: "TCPIP::192.0.2.12::5025::SOCKET"}
chip:
  name: test-ring
  channels: [{laser: laser, output: meter}]
limits: {laser_max_dbm: 6, temperature_min_c: 15, temperature_max_c: 45}
virtual: {seed: 1}

"""Reports of sweeps, calibrations, softmax, tracking and loop studies."""

"""The parts of the fault campaign: its benches and jobs, what goes wrong, and the judge."""

"""Lists on a virtual QDAC-II, in bare bytes."""


def play_list(bench, levels_v, dwell_s, *, slew_v_per_s=2e7, repeats=1, trigger_delay_s=None):
    """Start a list with a column for each electrode, and return when it began. Each step can trigger the meters."""
    for channel, column_v in enumerate(zip(*levels_v, strict=True), start=1):
        settings = (
            f"VOLT:SLEW {slew_v_per_s}",
            "VOLT:MODE LIST",
            f"LIST:VOLT {','.join(f'{volts:.6f}' for volts in column_v)}",
            f"LIST:DWEL {dwell_s}",
            f"LIST:COUN {repeats}",
            "DC:TRIG:SOUR INT1",
            "DC:INIT",
        )
        bench.dac.send(*(f"SOUR{channel}:{setting}" for setting in settings))
    if trigger_delay_s is not None:
        bench.dac.send("SOUR1:DC:MARK:SST 2", "OUTP:TRIG1:SOUR INT2", f"OUTP:TRIG1:DEL {trigger_delay_s}")
    assert bench.dac.error() == 0
    bench.dac.send("TINT 1")
    return bench.now()

"""``aeflab safe``"""

from aeflab_cli.console import RACK_PANEL, BenchOption, JsonOption, show

PANEL = RACK_PANEL


def command(bench: BenchOption, as_json: JsonOption = False) -> None:
    """Turn the light off and ramp every electrode and heater to 0 V, from any state. The TEC keeps holding.

    Example: aeflab safe --bench bench.yaml
    """
    from aeflab.bench.safety.recovery import rescue

    names = rescue(bench)
    text = f"The bench is safe: the light is off and the voltages are at 0 V, as read from {', '.join(names)}."
    show({"safe": True, "instruments": names}, text, as_json=as_json)

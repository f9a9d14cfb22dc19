"""What the designer's commands share: the flags that choose a design, and the way a design is printed."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from aeflab.errors import InputError
from aeflab_cli.console import fraction

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from aeflab.model.design import Design, Family

_PANEL = "The design"
PAPER_RINGS = 10


def option(name: str, text: str, panel: str, metavar: str | None = None) -> Any:
    return typer.Option(name, help=text, rich_help_panel=panel, metavar=metavar)


RingsOption = Annotated[int | None, option("--rings", "The number of rings, N.", _PANEL)]
MaxErrorOption = Annotated[
    float | None,
    typer.Option(
        "--max-error",
        help="In place of --rings: the fewest that reach this error (0.01 is 1%).",
        rich_help_panel=_PANEL,
        callback=fraction,
    ),
]
RangeOption = Annotated[float, option("--range", "The range of the logits, L.", _PANEL)]
FamilyOption = Annotated[str, option("--family", "identical, common-slope or per-ring.", _PANEL)]
SwingOption = Annotated[
    float | None,
    option("--max-swing", "The most b L, in half-widths: 3.6 is 20 V on an fdtd ring, 5.3 is 18 V on high-q.", _PANEL),
]
FinesseOption = Annotated[
    float, option("--finesse", "FSR over line width, for the periodic line shape. inf is the Lorentzian.", _PANEL)
]
FlankOption = Annotated[float | None, option("--max-flank-loss", "The most flank loss at I = L, in dB.", _PANEL)]
AOption = Annotated[
    str | None, option("--a", "Your own detunings in place of a fit, as --a=-4.1,-1.2.", _PANEL, "LIST")
]
BOption = Annotated[str | None, option("--b", "Your own slopes, to go with --a.", _PANEL, "LIST")]


@dataclass(frozen=True)
class Limits:
    """The keyword arguments of a fit."""

    max_swing: float | None
    finesse: float
    max_flank_loss_db: float | None


def as_family(text: str) -> "Family":
    """The model refuses a name that is no family's."""
    return cast("Family", text.strip().lower())


def choose_design(
    rings: int | None,
    max_error: float | None,
    range_l: float,
    family: str,
    limits: Limits,
    a: str | None = None,
    b: str | None = None,
) -> "Design":
    """The design that the flags ask for, and with none of them one of the paper's depth."""
    from aeflab.model.depth import fewest_rings
    from aeflab.model.design import design_cascade

    if a is not None or b is not None:
        if a is None or b is None or (max_error, limits.max_swing, limits.max_flank_loss_db) != (None, None, None):
            raise InputError("--a and --b give a finished design. Give both, and no limit for a fit.")
        return _given_design(numbers(a, "--a"), numbers(b, "--b"), rings, range_l, limits.finesse)
    if max_error is None:
        return design_cascade(PAPER_RINGS if rings is None else rings, range_l, as_family(family), **asdict(limits))
    if rings is not None:
        raise InputError("--rings and --max-error each set the depth. Give only one of them.")
    return fewest_rings(max_error, range_l, as_family(family), **asdict(limits))


def numbers(text: str, flag: str) -> list[float]:
    try:
        return [float(word) for word in text.strip("[] ").split(",")]
    except ValueError:
        raise InputError(f"{flag} is {text!r}. Give numbers with decimal points, separated by commas.") from None


def design_json(design: "Design") -> dict[str, object]:
    return {"rings": design.rings, **asdict(design)}


def headline(design: "Design") -> str:
    return (
        f"{design.rings} ring{'s' * (design.rings > 1)}, {design.family}, L = {design.range_l:g}: max relative error "
        f"{percent(design.max_rel_error)}, flank loss {design.flank_loss_db:.1f} dB"
    )


def percent(fraction: float) -> str:
    return f"{100 * fraction:.0f}%" if 0.9995 <= fraction < 1e4 else f"{100 * fraction:#.3g}%"


def save_plot(figure: "Figure", path: Path) -> Path:
    from aeflab.reports.figures import save_figure

    save_figure(figure, path)
    return path


def _given_design(a: list[float], b: list[float], rings: int | None, range_l: float, finesse: float) -> "Design":
    """A single value of a or b stands for every ring."""
    from aeflab.model import checks
    from aeflab.model.design import MAX_RINGS, evaluate_design

    count = max(len(a), len(b)) if rings is None else checks.count(rings, "--rings", MAX_RINGS["identical"])
    if not {len(a), len(b)} <= {1, count}:
        raise InputError(
            f"--a has {len(a)} values and --b {len(b)}, for {count} rings. Give one, or one for each ring."
        )
    return evaluate_design(a * (count // len(a)), b * (count // len(b)), range_l, finesse)

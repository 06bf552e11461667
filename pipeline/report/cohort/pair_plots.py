"""Each figure of the new plan against the reference's, with a point for each patient."""

from dataclasses import dataclass

from matplotlib.ticker import MaxNLocator

from pipeline.evaluation import Difference


@dataclass(frozen=True)
class PairPlot:
    """Both axes have one scale, from 0 to 100, so that equal values lie on the diagonal."""

    ticks: list[tuple[float, str]]
    points: list[tuple[float, float]]
    """The reference's place and the plan's, in the order of the difference's pairs."""


def pair_plot(difference: Difference) -> PairPlot:
    values = [value for _, *pair in difference.pairs for value in pair]
    room = 0.05 * (max(values) - min(values)) or 0.01 * abs(values[0]) or 1.0
    ticks = MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(min(values) - room, max(values) + room)

    def place(value: float) -> float:
        return round(100 * float(value - ticks[0]) / float(ticks[-1] - ticks[0]), 1)

    return PairPlot(
        [(place(tick), f"{tick:z.6g}".replace("-", "−")) for tick in ticks],
        [(place(old), place(new)) for _, new, old in difference.pairs],
    )

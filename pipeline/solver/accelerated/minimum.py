"""Deciding, for each spot, between no weight and at least the machine's minimum."""

import numpy as np

from pipeline.solver.accelerated import tuning
from pipeline.solver.accelerated.clock import Clock
from pipeline.solver.accelerated.rounds import Rounds
from pipeline.solver.accelerated.space import Box, Plan
from pipeline.solver.accelerated.task import Task

# Keeps a weight at or above its minimum through the rounding of later products.
_SAFETY = 1 + 1e-12


def decide_spots(task: Task, start: Plan, clock: Clock) -> tuple[Plan, Box]:
    """Close the lightest spots a few at a time, so that their neighbours take over and grow."""
    space, rounds = start.space, Rounds(task, start, start.space.box)
    assert space.problem.least_weights is not None
    least = space.problem.least_weights / space.dose_gy * _SAFETY
    floor, ceiling, x = space.box.floor, space.box.ceiling, start.x
    while clock.stop is None and rounds.count < tuning.ROUNDS**2:
        light = (x > 0) & (x < least)
        if np.minimum(x, least - x)[light].sum() <= tuning.ROOM * x.sum():
            break
        share, nearly = (
            np.divide(x, least, out=np.ones_like(x), where=light),
            1 - tuning.CLOSED_SHARE,
        )
        closing = light & (share <= min(np.quantile(share[light], tuning.CLOSED_SHARE), nearly))
        ceiling = np.where(closing | (x == 0), 0, ceiling)
        floor = np.where(light & ~closing & (share >= nearly), least, floor)
        rounds.confine(Box(floor, ceiling))
        rounds.descend(lambda: clock.tick({}, task.title), length=1 / 2)
        rounds.learn(task.steering)
        x = rounds.plan.x
    closed = x < least / 2
    box = Box(np.where(closed, 0, least), np.where(closed, 0, space.box.ceiling))
    return Plan(space, np.clip(x, box.floor, box.ceiling)), box

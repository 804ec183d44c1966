"""What an item's points say of it: which is the best, and whether the spikes have done their part, or have stalled."""

import numpy as np

from convexsnn.solve._compiled.algebra import assign
from convexsnn.solve._compiled.jit import helper
from convexsnn.solve._compiled.state import LATEST, OBJECTIVE, RAW, ROUGH, Points, Record, Settings
from convexsnn.solve._engine import pacing

_MOST_STAGES_ALONE = 200  # proximal steps count as progress, and could put off a stall for ever
_IDLE_SLIDES = 50  # beside one for every four entries, which is twice what the public test problems need
_RELAXATION, _MOST_LAXNESS = 30.0, 1e6  # what is then taken for rounding stays below the default tol


@helper
def keep(points: Points, item: int, kind: int) -> None:
    assign(points.x[kind, item], points.x[LATEST, item])
    assign(points.dual[kind, item], points.dual[LATEST, item])
    assign(points.figures[kind, item], points.figures[LATEST, item])


@helper
def keep_if_better(points: Points, item: int, kind: int) -> None:
    """Far from the optimum, the rough residual says more than the other."""
    latest = points.figures[LATEST, item]
    if abs(latest[OBJECTIVE]) < np.inf and latest[ROUGH] <= points.figures[kind, item, ROUGH]:
        keep(points, item, kind)


@helper
def raw_is_near(points: Points, item: int, raw_tol: float) -> bool:
    """Whether the spikes alone have come near the latest point."""
    raw, answer = points.x[RAW, item], points.x[LATEST, item]
    apart = size = 0.0
    for k in range(len(raw)):
        apart += (raw[k] - answer[k]) * (raw[k] - answer[k])
        size += answer[k] * answer[k]
    objective, allowed = points.figures[LATEST, item, OBJECTIVE], pacing.X_TOLERANCE * raw_tol
    excess = abs(points.figures[RAW, item, OBJECTIVE] - objective)
    return apart <= allowed * allowed * size and excess <= raw_tol * abs(objective)


@helper
def has_stalled(record: Record, rough: float, settings: Settings) -> bool:
    """Count a stage of spikes alone, which ended at this rough residual."""
    if rough < record.halved_at / 2:
        record.halved_at, record.idle_stages, record.idle_steps = rough, 0, 0
    else:
        record.idle_stages += 1
        record.idle_steps += record.fired
    idle = record.idle_stages >= pacing.STALLED_STAGES or record.idle_steps > settings.patience
    return idle or record.stages >= _MOST_STAGES_ALONE


@helper
def relax_if_cycling(record: Record, entries: int) -> None:
    """Count a slide. In exact arithmetic each gains, so a long run that gains nothing is chasing its own rounding."""
    if record.worst < record.halved_at / 2:
        record.halved_at, record.idle_stages = record.worst, 0
        return
    record.idle_stages += 1
    if record.idle_stages > _IDLE_SLIDES + entries // 4:
        record.laxness, record.idle_stages = min(_RELAXATION * record.laxness, _MOST_LAXNESS), 0

"""What an item's points say of it: which is the best, and whether the spikes have done their part, or have stalled."""

import numpy as np

from convexsnn._arrays import Array
from convexsnn.solve._compiled.algebra import add_mix, assign, clear, dot
from convexsnn.solve._compiled.face import SIZE, Face
from convexsnn.solve._compiled.jit import helper
from convexsnn.solve._compiled.network import Network
from convexsnn.solve._compiled.state import (
    BEST,
    LATEST,
    OBJECTIVE,
    OPTIMAL,
    RAW,
    RESIDUAL,
    REVIEW,
    ROUGH,
    Points,
    Record,
    Settings,
)
from convexsnn.solve._engine import pacing

_MOST_STAGES_ALONE = 200  # proximal steps count as progress, and could put off a stall for ever
_SLIDES_AN_ENTRY = 50  # stages beyond MOST_STAGES: a slide may add just one neuron, and each may leave many times
_IDLE_SLIDES = 50  # beside one for every four entries: on a degenerate corner, so many may pass before the error halves
_RELAXATION, _MOST_LAXNESS = 30.0, 1e6  # what is then taken for rounding stays below the default tol
_FIGHTING = 0.05  # rates that move the error by less than this share of their own change may prove infeasibility

# A rough count of a stage's operations beside its spikes.
_STAGE_OVERHEAD = 1e5  # which bounds the slides of a small item that is stuck
_PASSES_OVER_FACE = 20  # that a slide makes
_MOST_WORK = 4 * pacing.OPERATIONS  # these operations are vectorised, and go so much faster than those of spikes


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
    raw = points.x[RAW, item]
    answer = points.x[LATEST, item]
    apart = size = 0.0
    for k in range(len(raw)):
        apart += (raw[k] - answer[k]) * (raw[k] - answer[k])
        size += answer[k] * answer[k]
    objective = points.figures[LATEST, item, OBJECTIVE]
    allowed = pacing.X_TOLERANCE * raw_tol
    excess = abs(points.figures[RAW, item, OBJECTIVE] - objective)
    return apart <= allowed * allowed * size and excess <= raw_tol * abs(objective)


@helper
def has_stalled(record: Record, rough: float, settings: Settings) -> bool:
    """Count a stage of spikes alone, which ended at this rough residual."""
    if rough < record.halved_at / 2:
        record.halved_at = rough
        record.idle_stages = 0
        record.idle_steps = 0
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
        record.laxness = min(_RELAXATION * record.laxness, _MOST_LAXNESS)
        record.idle_stages = 0


@helper
def count_stage(record: Record, settings: Settings, net: Network, face: Face) -> bool:
    """Returns whether the item has used up its spikes, its stages or its time."""
    left = settings.budget - record.steps
    record.failed = record.failed or record.fired > left
    record.steps += min(record.fired, left)
    record.stages += 1
    record.boldness = pacing.COARSER * record.boldness if record.failed else max(record.boldness / pacing.FINER, 1.0)
    atoms_read = len(net.rates) + _PASSES_OVER_FACE * face.counts[SIZE]
    record.work += _STAGE_OVERHEAD + atoms_read * (len(net.error) - net.lone)
    most_stages = pacing.MOST_STAGES + record.slid * _SLIDES_AN_ENTRY * len(net.rates)
    return record.steps >= settings.budget or record.stages >= most_stages or record.work > _MOST_WORK


@helper
def is_fighting(net: Network, change: Array, spare: Array) -> bool:
    moved = spare[: len(net.error)]
    clear(moved)
    add_mix(moved, 1.0, change, net.atoms)
    return dot(moved, moved) < _FIGHTING * _FIGHTING * dot(change, change)


@helper
def conclude(record: Record, points: Points, item: int, settings: Settings, certain: bool) -> None:
    """For a latest point that may count."""
    if not points.figures[LATEST, item, RESIDUAL] <= settings.tol:
        return
    if not certain:
        record.asks |= REVIEW
        return
    keep(points, item, BEST)
    if not settings.polish:
        keep(points, item, RAW)
    record.status = OPTIMAL

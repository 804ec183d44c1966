"""Combining values across the processes of a distributed run. With one process, each does nothing."""

from torch import Tensor, distributed


def world_size() -> int:
    return distributed.get_world_size() if distributed.is_available() and distributed.is_initialized() else 1


def sum_over_ranks(value: Tensor) -> Tensor:
    if world_size() > 1:
        value = value.clone()
        distributed.all_reduce(value)
    return value


def gather_rows(rows: Tensor) -> Tensor:
    """Every process's rows, in the order of their ranks."""
    if world_size() == 1:
        return rows
    sizes = rows.new_zeros(world_size())
    sizes[distributed.get_rank()] = len(rows)
    ends = sum_over_ranks(sizes).cumsum(0).long().tolist()
    everything, end = rows.new_zeros(ends[-1], rows.shape[1]), ends[distributed.get_rank()]
    everything[end - len(rows) : end] = rows
    return sum_over_ranks(everything)

"""``reference.lif``, fused over time. cuBLAS takes the input's product."""

import torch
import triton.language as tl
from torch import Tensor

from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.lif_layer import Layer, Shape, after_reset, constants_of, layout, or_zeros, tile_of
from convexsnn.kernels.gpu.lists import append_nonzero, times_matrix
from convexsnn.kernels.gpu.status import DONE, NOT_FINITE
from convexsnn.kernels.gpu.tiles import Number, Value, all_finite, fetch, is_finite, keep
from convexsnn.kernels.lif_types import LIFOptions, LIFProblem, LIFResult, result_shapes


@tiles.kernel
def _lif(
    current: Value,
    outgoing: Value,
    largest_weight: Value,
    raw_decay: Value,
    phase: Value,
    threshold: Value,
    first_re: Value,
    first_im: Value,
    first_s: Value,
    lists: Value,
    spikes: Value,
    last_re: Value,
    last_im: Value,
    last_s: Value,
    voltages: Value,
    status: Value,
    T: Number,
    B: Number,
    N: Value,
    strips: Number,
    HARD: tl.constexpr,
    KEEP: tl.constexpr,
    BLOCK: tl.constexpr,
    TILES: tl.constexpr,
    ITEMS: tl.constexpr,
) -> None:
    """With ``outgoing`` weights a program has one item, and two lists: of the last step's spikes, and of this one's."""
    S: tl.constexpr = Shape(BLOCK, TILES, ITEMS)
    PARTS: tl.constexpr = 1 if phase is None else 2
    real: tl.constexpr = current.dtype.element_ty
    layer, program = Layer(raw_decay, phase, threshold, B, N, strips), tl.program_id(0).to(tl.int64)
    tile = tile_of(layer, 0, S)
    constants, count, sent = constants_of(layer, tile), tl.zeros((), tl.int32), spikes if first_s is None else first_s
    re, im, s = tl.zeros_like(constants.fade), tl.zeros_like(constants.fade), tl.zeros_like(constants.fade)
    for number in range(TILES):
        tile = tile_of(layer, number, S)
        re = keep(or_zeros(first_re, tile.place, tile.live, real), last_re + tile.place, tile.live, S)
        s = keep(or_zeros(first_s, tile.place, tile.live, real), last_s + tile.place, tile.live, S)
        if PARTS == 2:
            im = keep(or_zeros(first_im, tile.place, tile.live, real), last_im + tile.place, tile.live, S)
        if outgoing is not None:
            count = append_nonzero(lists + 2 * program * N, count, s, tile.at)

    t = tl.zeros((), tl.int64)
    while t < T:
        arriving, count = count, tl.zeros_like(count)
        if outgoing is not None:
            tl.debug_barrier()
        for number in range(TILES):
            if TILES > 1:
                tile = tile_of(layer, number, S)
                constants = constants_of(layer, tile)
            here, live = t * B * N + tile.place, tile.live
            drive = tl.load(current + here, live, 0)
            if outgoing is not None:
                drive += times_matrix(
                    sent + program * N, lists + (2 * program + t % 2) * N, arriving, outgoing, tile.at, N
                )
            s = fetch(s, last_s + tile.place, live, S)
            a = after_reset(fetch(re, last_re + tile.place, live, S), s, constants.threshold, HARD)
            re, taped = constants.fade * a + drive, voltages + (t * B + tile.item) * PARTS * N + tile.at
            if PARTS == 2:
                b = after_reset(fetch(im, last_im + tile.place, live, S), s, 0.0, HARD)
                re = re - constants.turn * b
                im = keep(constants.fade * b + constants.turn * a, last_im + tile.place, live, S)
                if KEEP:
                    tl.store(taped + N, im, live)
            s = keep(((re > constants.threshold) & live).to(real), last_s + tile.place, live, S)
            re = keep(re, last_re + tile.place, live, S)
            tl.store(spikes + here, s, live)
            if KEEP:
                tl.store(taped, re, live)
            if outgoing is not None:
                count = append_nonzero(lists + (2 * program + 1 - t % 2) * N, count, s, tile.at)
        sent, t = spikes + t * B * N, t + 1

    finite = tl.full((), 1, tl.int1) if outgoing is None else is_finite(tl.load(largest_weight))
    for number in range(TILES):  # a voltage that is not finite stays so, and the last one speaks for the whole run
        tile = tile_of(layer, number, S)
        finite &= all_finite(fetch(re, last_re + tile.place, tile.live, S) + 0 * constants_of(layer, tile).threshold)
    tl.store(status + program, tl.where(finite, DONE, NOT_FINITE))
    if TILES == 1:
        tl.store(last_re + tile.place, re, tile.live)
        tl.store(last_s + tile.place, s, tile.live)
        if PARTS == 2:
            tl.store(last_im + tile.place, im, tile.live)


def lif(neurons: LIFProblem, reset: LIFOptions, keep_voltages: bool) -> tuple[LIFResult, Tensor]:
    (T, B, _, N), recurrent, empty = neurons.sizes(), neurons.recurrent_weight, neurons.x.new_empty
    programs, sizes = layout(B, N, coupled=recurrent is not None)
    result, status = LIFResult(*map(empty, result_shapes(neurons, keep_voltages))), empty(programs, dtype=torch.int64)
    tiles.launch(
        _lif,
        programs,
        current=neurons.current(),
        outgoing=None if recurrent is None else recurrent.T,
        largest_weight=None if recurrent is None else torch.linalg.vector_norm(recurrent, torch.inf),
        raw_decay=neurons.raw_decay,
        phase=neurons.phase,
        threshold=neurons.threshold,
        first_re=neurons.re,
        first_im=neurons.im,
        first_s=neurons.s,
        lists=None if recurrent is None else empty(B, 2, N, dtype=torch.int32),
        **result._asdict(),
        status=status,
        T=T,
        B=B,
        N=N,
        HARD=reset.hard,
        KEEP=keep_voltages,
        **sizes,
    )
    return result, status

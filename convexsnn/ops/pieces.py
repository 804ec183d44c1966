"""The implicit gradient of a network with pieces. It costs far more than the run, so it waits to be asked for."""

from typing import Any

import torch
from torch import Tensor

from convexsnn.kernels.convex.piece_types import SLOPES, VALUE
from convexsnn.kernels.convex.reference.pieces import Blend
from convexsnn.ops import recurrence

_AT_ONCE = 2**22  # numbers in the largest tensor, of which a longer run takes several


class ThroughPieces(torch.autograd.Function):
    """Zeros, with the derivative of ``y[t] = transition @ y[t - 1] + pushes[t] + the pieces' push`` along a given path.

    ``earlier`` is that path, a step late, and only its first step has a derivative. So do ``pushes``, x, and the
    pieces' weights. The part that ``transition`` has in them must be in ``pushes`` already.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(pushes: Tensor, earlier: Tensor, x: Tensor, pieces: Tensor, transition: Tensor) -> Tensor:
        return torch.zeros_like(pushes)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        earlier, x, pieces, transition = ctx.saved_tensors
        steps = max(_AT_ONCE // max(x.shape[1] * len(pieces) * pieces.shape[2], 1), 1)
        parts = list(zip(earlier.split(steps), x.split(steps), strict=True))
        jacobians = torch.cat([Blend.at(pieces, y).jacobian(pieces, u) for y, u in parts])
        backwards = (transition + jacobians).transpose(-1, -2).roll(-1, 0).flip(0)
        g_pushes = recurrence.accumulated(grad.flip(0), backwards).flip(0)

        g_weights, g_x = torch.zeros_like(pieces[..., VALUE:]), []
        input_weights = pieces[..., SLOPES + pieces.shape[1] :]
        for (y, u), g_push in zip(parts, g_pushes.to(x.dtype).split(steps), strict=True):
            blend = Blend.at(pieces, y)
            g_weights = g_weights + torch.einsum("tbm,tbhf->hmf", g_push, blend.shares[..., None] * blend.features(u))
            g_x.append(torch.einsum("tbh,hmk,tbm->tbk", blend.shares, input_weights, g_push))
        g_first = g_pushes[:1, :, None].to(x.dtype) @ jacobians[:1]
        g_earlier = torch.cat([g_first[:, :, 0], torch.zeros_like(earlier[1:])])
        return g_pushes, g_earlier, torch.cat(g_x), torch.nn.functional.pad(g_weights, (VALUE, 0)), None

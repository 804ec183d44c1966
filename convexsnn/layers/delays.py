"""Delaying each channel of a sequence."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn.kernels.cells.leaky import folded
from convexsnn.layers import _constants

_WHOLE = 4  # roundings of max_delay, within which a delay counts as whole. Storing one as a share costs up to two.


class Line:
    """A sequence, after the last ``longest`` inputs that came before it. Those are a delay's state."""

    def __init__(self, x: Tensor, state: Tensor | None, longest: int) -> None:
        earlier = x.new_zeros(longest, *x.shape[1:]) if state is None else state
        _checks.shape("the state of a delay", earlier, longest, *x.shape[1:])
        self.values, self.shape = torch.cat([earlier.to(x), x]), x.shape
        self.now = torch.arange(longest, longest + x.shape[0], device=x.device).reshape(-1, *[1] * (x.dim() - 1))

    def delayed(self, steps: Tensor) -> Tensor:
        """``steps`` broadcasts against one item."""
        return self.values.gather(0, (self.now - steps).expand(self.shape))

    def state(self) -> Tensor:
        return self.values[self.shape[0] :].clone()


class LearnedDelay(nn.Module):
    """Delays each channel by its own, trained number of steps, which need not be whole.

    With a delay of k + f steps, the output is ``(1 - f) x[t - k] + f x[t - k - 1]``. Its gradient sees only those two
    steps, which is enough for smooth signals. For sparse spikes, begin with a larger ``width``, and lower it to 1.

    Args:
        features: the number of channels, or a shape that broadcasts against one item, such as ``(channels, 1, 1)``.
        max_delay: in steps. The delays stay between 0 and this, whatever the optimizer does.
        delay: to start from, for all channels or for each. By default each is drawn evenly from that range.
        width: spreads each input over so many steps to either side, in a triangle. It may be changed at any time.
    """

    stateful = True

    def __init__(
        self,
        features: int | Sequence[int],
        max_delay: int,
        *,
        delay: Any = None,
        width: float = 1.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        sizes = tuple(features) if isinstance(features, Sequence) else (features,)
        for size in sizes:
            _checks.count("features", size)
        _checks.count("max_delay", max_delay)
        _checks.floating(dtype)
        super().__init__()
        self.shape, self.max_delay = tuple(map(int, sizes)), int(max_delay)
        self.width = width
        self._check_width()
        self.raw_delay = nn.Parameter(torch.empty(self.shape, device=device, dtype=dtype))  # a share of max_delay
        if (given := _constants.real("delay", delay, self.shape)) is None:
            self.reset_parameters()
        elif ((given < 0) | (given > max_delay)).any():
            raise ValueError(f"delay must lie between 0 and max_delay={max_delay}, got {delay}")
        else:
            self.raw_delay.data.copy_(given / max_delay)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw each delay evenly from its range."""
        self.raw_delay.uniform_(0, 1)

    @property
    def delay(self) -> Tensor:
        """In steps."""
        raw = _checks.cast(self.raw_delay, _checks.working_dtype(self.raw_delay))
        delay = self.max_delay * folded(raw)
        off = (delay.round() - delay).detach()
        return delay + torch.where(off.abs() <= _WHOLE * self.max_delay * torch.finfo(raw.dtype).eps, off, 0)

    @torch.no_grad()
    def round_(self) -> Self:
        """Round each delay to whole steps and set ``width`` to 1, as in a NIR file. Spikes then come out as spikes."""
        self.width = 1.0
        self.raw_delay.copy_(self.delay.round() / self.max_delay)
        return self

    def forward(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """x ``(time, batch, *)`` delayed, and the state to go on from. None starts after silence."""
        self._check_width()
        delay = self.delay
        if not isinstance(x, Tensor) or x.dim() < 2 or not _checks.broadcasts(delay.shape, x.shape[1:]):
            found = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
            raise ValueError(f"x must have shape (time, batch, {', '.join(map(str, self.shape))}), got {found}")
        _checks.real_input("x", x, x.shape[-1], delay.device)
        x = _checks.cast(x, _checks.promoted(x.dtype, self.raw_delay.dtype))
        line, whole = Line(x, state, self.max_delay), delay.detach().floor().clamp(max=self.max_delay - 1)
        steps = whole.nan_to_num().long()  # a delay that is NaN still makes the output so
        fraction, reach = delay - whole, math.ceil(self.width)
        offsets = range(1 - reach, reach + 1)
        # With neither abs nor clamp, whose gradients at a whole delay would be 0.
        heights = [self.width - (k - fraction if k > 0 else fraction - k) for k in offsets]
        weights = [torch.where(height < 0, 0, height) for height in heights]
        total, output = torch.stack(weights).sum(0), torch.zeros_like(x)
        for k, weight in zip(offsets, weights, strict=True):
            output = output.addcmul(line.delayed((steps + k).clamp(0, self.max_delay)), (weight / total).to(x.dtype))
        return output, line.state()

    def extra_repr(self) -> str:
        features = self.shape[0] if len(self.shape) == 1 else self.shape
        delay = _constants.summary("delay", self.delay, self.raw_delay)
        return f"features={features}, max_delay={self.max_delay}, {delay}, width={self.width:g}"

    def _check_width(self) -> None:
        _checks.number("width", self.width)
        if not 1 <= self.width <= self.max_delay:
            raise ValueError(f"width must lie between 1 and max_delay={self.max_delay}, got {self.width}")

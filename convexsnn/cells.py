"""Ready-made neurons for a ``Population``. Each takes one step of Euler's method, of ``dt`` milliseconds.

A constant is one number, or a tensor with a value for each neuron. With ``learn=True`` all are trained.
"""

from typing import Any

import torch
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn.layers.cell import Cell
from convexsnn.surrogates import SpikeFunction

__all__ = ["AdEx", "Izhikevich"]


def _keep(cell: Cell, learn: bool, positive: tuple[str, ...] = (), **constants: Any) -> None:
    for name, given in constants.items():
        value = _checks.as_tensor(name, given, torch.get_default_dtype()).clone()
        if not value.is_meta:
            _checks.finite(**{name: value})
            if name in positive and (value <= 0).any():
                raise ValueError(f"{name} must be positive, got {given}")
        if learn:
            cell.register_parameter(name, nn.Parameter(value))
        else:
            cell.register_buffer(name, value)


class Izhikevich(Cell):
    """Izhikevich (2003), with v in millivolts. The defaults fire regularly, from a current of about 4::

    dv/dt = 0.04 v² + 5 v + 140 - u + I
    du/dt = a (b v - u)
    above v = 30 it fires:  v ← c,  u ← u + d
    """

    typical_current = 20.0
    a: Tensor
    b: Tensor
    c: Tensor
    d: Tensor

    def __init__(
        self,
        a: Any = 0.02,
        b: Any = 0.2,
        c: Any = -65.0,
        d: Any = 8.0,
        *,
        dt: float = 0.5,
        learn: bool = False,
        surrogate: SpikeFunction | None = None,
    ) -> None:
        super().__init__(surrogate=surrogate, v=-65.0, u=-13.0)
        _checks.number("dt", dt, positive=True)
        self.dt = float(dt)
        _keep(self, learn, a=a, b=b, c=c, d=d)

    def resting_state(self) -> dict[str, Any]:
        """v = -65, with the u that belongs to it."""
        return {"v": -65.0, "u": -65.0 * self.b}

    def step(self, current: Tensor, v: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:  # type: ignore[override]
        """The spikes, v and u."""
        flow = 0.04 * v**2 + 5 * v + 140 - u + current
        v, u = v + self.dt * flow, u + self.dt * self.a * (self.b * v - u)
        s = self.spike((v - 30) / 95)  # in units of the distance from rest
        return s, torch.where(s > 0, self.c, v), u + self.d * s.detach()


class AdEx(Cell):
    """The adaptive exponential neuron, with the constants of Brette and Gerstner (2005). It fires from about 0.7 nA::

    C dv/dt = g_L (E_L - v) + g_L Δ_T exp((v - V_T) / Δ_T) + I - w
    τ_w dw/dt = a (v - E_L) - w
    above v = V_T + 5 Δ_T it fires:  v ← V_reset,  w ← w + b

    Voltages are in mV, currents in nA, C in nF, g_L and a in µS, and τ_w in ms.
    """

    typical_current = 3.0
    C: Tensor
    g_L: Tensor
    E_L: Tensor
    V_T: Tensor
    delta_T: Tensor
    tau_w: Tensor
    a: Tensor
    b: Tensor
    V_reset: Tensor

    def __init__(
        self,
        *,
        C: Any = 0.281,
        g_L: Any = 0.03,
        E_L: Any = -70.6,
        V_T: Any = -50.4,
        delta_T: Any = 2.0,
        tau_w: Any = 144.0,
        a: Any = 0.004,
        b: Any = 0.0805,
        V_reset: Any = -70.6,
        dt: float = 0.5,
        learn: bool = False,
        surrogate: SpikeFunction | None = None,
    ) -> None:
        super().__init__(surrogate=surrogate, v=-70.6, w=0.0)
        _checks.number("dt", dt, positive=True)
        self.dt = float(dt)
        _keep(self, learn, ("C", "delta_T", "tau_w"), C=C, g_L=g_L, E_L=E_L, V_T=V_T, delta_T=delta_T, tau_w=tau_w)
        _keep(self, learn, a=a, b=b, V_reset=V_reset)

    def resting_state(self) -> dict[str, Any]:
        """v = E_L, with no adaptation."""
        return {"v": self.E_L, "w": 0.0}

    def step(self, current: Tensor, v: Tensor, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:  # type: ignore[override]
        """The spikes, v and w."""
        upswing = self.delta_T * torch.exp((v - self.V_T) / self.delta_T)
        flow = self.g_L * (self.E_L - v + upswing) + current - w
        v, w = v + self.dt / self.C * flow, w + self.dt / self.tau_w * (self.a * (v - self.E_L) - w)
        s = self.spike((v - (self.V_T + 5 * self.delta_T)) / 30)  # in units of the default distance from rest
        return s, torch.where(s > 0, self.V_reset, v), w + self.b * s.detach()

"""Known networks as special cases of ``ConvexSNN``. Each takes its options."""

from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.layers.convex import ConvexSNN

# For the rows of a matrix that is to be kept as it is. At 0, a row of zeros would be stretched by 0 / 0.
_NO_FLOOR = 1e-12


def _matrix(name: str, value: Any, *axes: str | int) -> Tensor:
    matrix = _checks.as_tensor(name, value, torch.get_default_dtype())
    _checks.shape(name, matrix, *axes)
    return matrix


def _thresholds(name: str, value: Any, rows: Tensor) -> Tensor:
    """One for each row, from a number or a vector."""
    values = _checks.as_tensor(name, value).to(rows)
    if values.dim():
        _checks.shape(name, values, len(rows))
    return values.expand(len(rows))


def relu(F: Any, T: Any = 0.0, **options: Any) -> ConvexSNN:
    """``relu(Fx - T)``: independent neurons, G = I. F is ``(N, K)``."""
    F = _matrix("F", F, "N", "K")
    return ConvexSNN.from_weights(F, torch.eye(len(F)).to(F), _thresholds("T", T, F), **options)


def maxout(F: Any, T: Any = 0.0, **options: Any) -> ConvexSNN:
    """``max(0, max_i F_i·x - T_i)``: neurons that share an output. A ``bias`` moves the floor from 0 to -b/λ.

    F is ``(pieces, K)`` with T ``(pieces,)`` for one output, or ``(M, pieces, K)`` with T ``(M, pieces)``.
    """
    F, T = _checks.as_tensor("F", F, torch.get_default_dtype()), _checks.as_tensor("T", T)
    if T.dim():
        _checks.shape("T", T, *F.shape[:-1])
    F = _matrix("F", F[None] if F.dim() == 2 else F, "M", "pieces", "K")
    G = torch.eye(len(F)).to(F).repeat_interleave(F.shape[1], dim=0)
    return ConvexSNN.from_weights(F.flatten(0, 1), G, T.to(F).flatten().expand(len(G)), **options)


def spike_coding(F: Any, T: Any = 0.0, **options: Any) -> ConvexSNN:
    """A readout that tracks the input: G = F, ``(N, K)``, whose rows should point in all directions."""
    F = _matrix("F", F, "N", "K")
    return ConvexSNN.from_weights(F, F, _thresholds("T", T, F), **options)


def sparse_coding(dictionary: Any, l1: Any, **options: Any) -> ConvexSNN:
    """Rates that solve ``min ½‖x - Φa‖² + l1 Σa`` over a ≥ 0, with ``a = rates · jump / leak``.

    The dictionary Φ is ``(K, N)``, and the readout is the reconstruction Φa.
    """
    atoms = _matrix("dictionary", dictionary, "K", "N").T
    thresholds = _thresholds("l1", l1, atoms)
    if (thresholds < 0).any():
        raise ValueError("l1 must be non-negative")
    return spike_coding(atoms, thresholds, **options)


def from_connectivity(F: Any, recurrent: Any, T: Any, **options: Any) -> ConvexSNN:
    """Integrate-and-fire neurons with any recurrent weights: ``V = Fx + recurrent @ r``, and a neuron fires above T.

    The readout is r, each neuron's spikes filtered by the leak. In general such a network solves no program, so it has
    no ``optimum``, its gradient is by surrogate, and ``jump`` does nothing.

    Args:
        F: ``(N, K)``.
        recurrent: ``(N, N)``. Column j is what a spike of neuron j adds to each voltage, so the diagonal holds the
            resets, which are negative. It comes back as ``connections``, and ``raw_encoder`` is its negative.
        T: a number, or one for each neuron.
    """
    F = _matrix("F", F, "N", "K")
    recurrent = _matrix("recurrent", recurrent, len(F), len(F))
    options = {"centered": False, "gradient": "surrogate", "inhibitory": False, **options}
    weights, place = _checks.weights({"F": F, "recurrent": recurrent}, options, required=2)
    if options["inhibitory"] and (recurrent > 0).any():
        raise ValueError("inhibitory=True needs recurrent ≤ 0, but it has positive entries")
    F = weights["F"]
    identity = torch.eye(len(F)).to(F)
    layer = ConvexSNN.from_weights(F, identity, _thresholds("T", T, F), decoder=identity, **place, **options)
    with torch.no_grad():
        layer.raw_encoder.copy_(-weights["recurrent"])
        layer.encoder_floor.fill_(_NO_FLOOR)
    return layer


def random_code(in_features: int, num_neurons: int = 20, **options: Any) -> ConvexSNN:
    """A network that codes its input badly, for a ``BalanceRule`` to improve. See ``from_connectivity``.

    Each neuron looks in a random direction, resets itself by half, and inhibits the others weakly and at random. As in
    Brendel et al. (2020), the leak is 50, the thresholds are 0.5, there is a little noise, and one neuron fires a step.
    """
    _checks.count("in_features", in_features)
    _checks.count("num_neurons", num_neurons)
    _checks.dense_size("The recurrent weights", (num_neurons, num_neurons))
    F = torch.nn.functional.normalize(torch.randn(num_neurons, in_features), dim=1)
    recurrent = -0.2 * torch.rand(num_neurons, num_neurons) - 0.5 * torch.eye(num_neurons)
    return from_connectivity(F, recurrent, 0.5, **{"leak": 50.0, "noise": 0.01, "spikes_per_step": 1, **options})

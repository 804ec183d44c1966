"""A stage's spikes, on the kernels that also run the layer."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from convexsnn import _checks
from convexsnn._arrays import Array, on_host
from convexsnn.kernels import backends
from convexsnn.kernels.convex.types import Dynamics, TrialStart, burst_window
from convexsnn.kernels.cpu.records import HAS_NUMBA, Integers, Reals, SingleMatrix, Singles, compiled, helper
from convexsnn.solve.core import pacing
from convexsnn.solve.core.algebra import add, add_listed, clear, larger, nonzero
from convexsnn.solve.core.network import Network
from convexsnn.solve.core.slide import DenseNetwork, Precision

if HAS_NUMBA:
    from convexsnn.kernels.convex.cpu.bursts import Limits
    from convexsnn.kernels.convex.cpu.members import Members, first_members, member_row
    from convexsnn.kernels.convex.cpu.spiking import Item, blank_item, first_epochs, forget, run_item
    from convexsnn.kernels.convex.cpu.synapses import Synapses, row_of
    from convexsnn.kernels.cpu.simd import empty_rows, zero_rows

_burst_window = helper(burst_window)


class CompiledNetwork(DenseNetwork):
    """It fires without leaving compiled code. A row of the weights is built when its neuron first fires."""

    single: SingleMatrix  # the atoms
    transposed: SingleMatrix  # padded, as are the next two
    weights: SingleMatrix  # as in ``Synapses``
    member_weights: SingleMatrix  # as in ``Members``
    mask: int
    owners: Integers
    member_owners: Integers
    margin: Singles  # from here on, as in ``Item``
    speed: Singles
    slowness: Singles
    wait: Singles
    used: Integers
    spikes: Integers
    counted: Integers
    area: Reals
    sums: Singles  # scratch

    def __init__(self, atoms: Array, precision: Precision) -> None:
        entries, coordinates = atoms.shape
        neurons = 2 * entries + 1
        fitting = max(pacing.MOST_KEPT // max(entries, 1), 1)
        all_kept = fitting >= entries
        kept = entries if all_kept else 1 << fitting.bit_length() - 1
        kept_of_members = neurons if all_kept else kept
        single = np.empty(atoms.shape, np.float32)
        super().__init__(
            atoms,
            precision,
            single=single,
            transposed=zero_rows(single, coordinates, entries),
            weights=empty_rows(single, kept, entries),
            member_weights=empty_rows(single, kept_of_members, neurons),
            mask=-1 if all_kept else kept - 1,
            owners=np.full(kept, -1),
            member_owners=np.full(kept_of_members, -1),
            **blank_item(single, neurons)._asdict(),
            sums=np.zeros(entries, np.float32),
        )

    @compiled
    def take_atoms(self) -> None:
        for entry in range(len(self.atoms)):
            for k in range(len(self.error) - self.lone):
                value = self.atoms[entry, k] if entry >= self.lone else 0.0
                self.single[entry, k] = self.transposed[k, entry] = value
        for place in range(len(self.owners)):
            self.owners[place] = -1

    @compiled
    def fire(self) -> None:
        stage = self.stage
        count = stage.members
        item = Item(self.margin, self.speed, self.slowness, self.wait, self.used, self.spikes, self.counted, self.area)
        room = Members(_synapses(self), stage.entries, stage.signs, 0.0, self.member_weights, self.member_owners)
        members = first_members(room, count, stage.spike_cost)
        for member in range(count):
            self.margin[member] = self.speed[member] = stage.margin[member]
        for member in range(count):
            if stage.spiking[member] > 0:
                row = members.rows[member_row(member, members)]
                rate = np.float32(stage.spiking[member])
                for other in range(count):
                    self.speed[other] += rate * row[other]

        window = pacing.BRIEF_WINDOW if stage.brief else pacing.WINDOW
        epochs = _BRIEF_EPOCHS if stage.brief else _EPOCHS
        ending = run_item(item, members, 1.0, window, epochs, Limits(stage.budget, _burst_window(count)), stage.log)
        stage.spikes = ending.fired
        stage.failed = ending.status != 0

        size = stage.jump / (pacing.BRIEF_COUNTED_TIME if stage.brief else pacing.COUNTED_TIME)
        for member in self.used[: ending.used]:
            self.fired[stage.entries[member]] += stage.signs[member] * size * self.counted[member]
        forget(item, ending)
        stage.logged = min(ending.fired, len(stage.log))
        for spike in range(stage.logged):
            member = int(stage.log[spike, 1])
            stage.log[spike, 0] /= window.duration
            stage.log[spike, 1] = stage.entries[member] + (len(self.rates) if stage.signs[member] < 0 else 0)

    @compiled
    def estimate_overlaps(self) -> bool:
        """Follow the rates by the spikes' own weights, which is far cheaper than measuring."""
        if self.mask >= 0:
            return False
        if self.atoms.size <= pacing.CHEAP_TO_MEASURE:
            self.measure_overlaps()
            return True
        fall = self.earlier
        add(fall, -1.0, self.rates)
        clear(fall[: self.lone])
        changed = self.listed[: nonzero(self.listed, fall)]
        scale = 0.0
        for entry in changed:
            row_of(entry, _synapses(self))
            scale = larger(scale, abs(fall[entry]))
            self.doubt += pacing.WEIGHT_ROUNDING * abs(fall[entry])
        clear(self.sums)
        add_listed(self.sums, 1 / scale, fall, changed, self.weights)  # so scaled, they are in the range of float32
        for entry in range(len(fall)):
            self.overlaps[entry] += scale * self.sums[entry]
        return True


if HAS_NUMBA:
    _EPOCHS = first_epochs(1.0, pacing.WINDOW)
    _BRIEF_EPOCHS = first_epochs(1.0, pacing.BRIEF_WINDOW)


@helper
def _synapses(net: CompiledNetwork) -> Any:
    encoder = net.transposed[: len(net.error) - net.lone]
    return Synapses(net.weights, net.owners, net.mask, encoder, net.single, 0.0, True)


def fire_on(backend: str, device: torch.device, net: Network, atoms_of: Callable[[Array], Array]) -> None:
    """Run a stage on any back end. ``atoms_of`` some entries may leave out a coordinate that only one atom has."""
    stage = net.stage
    chosen = np.arange(stage.members)
    if stage.members > pacing.MOST_SIMULATED:
        firing = stage.spiking[chosen] > 0
        nearest_first = np.argsort(-np.where(firing, np.inf, stage.margin[chosen]), kind="stable")
        chosen = nearest_first[: pacing.CANDIDATES + 2 * firing.sum()]
    stage.spikes = stage.logged = 0
    stage.failed = False
    if not len(chosen):
        return
    entries = stage.entries[chosen].astype(np.int64)
    signs = stage.signs[chosen]
    own = torch.from_numpy(atoms_of(entries)).to(device)
    sign, margin, spiking = (
        own.new_tensor(value).float() for value in (signs, stage.margin[chosen], stage.spiking[chosen])
    )
    weights = (own @ own.T).float().masked_fill_(torch.from_numpy(entries == entries[:, None]).to(device), 1)
    weights.mul_(sign).mul_(sign[:, None]).diagonal().add_(stage.spike_cost)

    window = pacing.BRIEF_WINDOW if stage.brief else pacing.WINDOW
    with _checks.full_precision(device):
        start = TrialStart(margin[None], (margin + spiking @ weights)[None])
    dynamics = Dynamics(leak=1.0, spike_cost=0.0, noise=0.0, dt=0.0, max_spikes=stage.budget)
    run = backends.load(backend, device).trial(start, weights, dynamics, window, len(stage.log))
    stage.spikes = int(run.fired)
    stage.failed = bool(run.status)

    size = stage.jump / (pacing.BRIEF_COUNTED_TIME if stage.brief else pacing.COUNTED_TIME)
    np.add.at(net.fired, entries, signs * size * on_host(run.counts[0]))
    time, member = on_host(run.log[0, : stage.spikes]).T
    neurons = entries + len(net.rates) * (signs < 0)
    stage.logged = len(time)
    stage.log[: len(time)] = np.c_[time / window.duration, neurons[member.astype(np.int64)]]


class BackendNetwork(DenseNetwork):
    """Another back end runs its spikes."""

    def __init__(self, atoms: Array, precision: Precision, backend: str, device: torch.device) -> None:
        super().__init__(atoms, precision)
        self.where = backend, device

    def fire(self) -> None:
        free = len(self.error) - self.lone
        fire_on(*self.where, self, lambda entries: self.atoms[entries, :free] * (entries >= self.lone)[:, None])


def place_of_spikes(backend: str, device: torch.device) -> tuple[str, torch.device]:
    """The back end and the device for a dense network's spikes. All else about it is on the host, so they stay there
    unless the user names a back end."""
    device = _checks.CPU if backend == "auto" else device
    return backends.resolve(backend, device), device


def dense_network(atoms: Array, precision: Precision, backend: str, device: torch.device) -> DenseNetwork:
    """For a ``place_of_spikes``. The caller must still let it ``take_atoms``."""
    if backend == "numba":
        return CompiledNetwork(atoms, precision)
    return BackendNetwork(atoms, precision, backend, device)

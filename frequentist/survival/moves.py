"""The expected number of each move between states, from the moves' hazards. From none of the papers.

Everything else follows from those counts. The chance of being in a state is the count of moves into it less the count
out of it, and the risk of entering it is the count of entries if nobody then leaves.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, sparse
from scipy.sparse.csgraph import breadth_first_order

from frequentist.arrays import Array

# A step's matrix is halved until no rate in it is over this. Taylor's series to this order then errs by under 1e-12.
SMALL_RATE = 0.02
TAYLOR_ORDER = 4
# Nobody stays through a larger cumulative hazard than this.
LARGEST_RISE = 200.0
# A sequence is damped to this at its last cell before it is transformed, so that what wraps round is its square.
DAMPING = 1e-5


@dataclass(frozen=True)
class Moves:
    """Each move's `origin` and `target` (moves,), among `n_states`. One that ends where it starts is a recurrence."""

    origin: Array
    target: Array
    n_states: int

    def __len__(self) -> int:
        return len(self.origin)

    @cached_property
    def transient(self) -> Array:
        """The states that can be left."""
        return np.unique(self.origin)

    def possible_from(self, state: int) -> Array:
        """Mark the moves that someone in this `state` may come to make."""
        graph = sparse.csr_array((np.ones(len(self)), (self.origin, self.target)), shape=(self.n_states,) * 2)
        return np.isin(self.origin, breadth_first_order(graph, state, return_predecessors=False))

    @property
    def net_flow(self) -> Array:
        """What each move adds to each state's occupancy, as (states, moves)."""
        return np.eye(self.n_states)[:, self.target] - np.eye(self.n_states)[:, self.origin]

    def ending_at(self, moves: Array) -> "Moves":
        """Return the same, but for these marked `moves`, which lead to a new state that is never left."""
        return replace(self, target=np.where(moves, self.n_states, self.target), n_states=self.n_states + 1)

    def matrix(self, by_move: Array) -> Array:
        """Lay values (moves, ...) out by origin and target, among the transient states: (states, states, ...)."""
        found = np.zeros((len(self.transient), len(self.transient), *by_move.shape[1:]), by_move.dtype)
        for own, origin, target in zip(by_move, self.place_of(self.origin), self.target):
            if target in self.transient:
                found[origin, self.place_of(target)] += own
        return found

    def place_of(self, states: Array | int) -> Array:
        """Return the numbers of transient states among those."""
        return np.searchsorted(self.transient, states)

    def out_of_each(self, by_move: Array) -> Array:
        """Add values (moves, ...) up within each transient state of origin."""
        return np.array([by_move[self.origin == state].sum(axis=0) for state in self.transient])


def _product(first: Array, second: Array) -> Array:
    return np.einsum("ij...,jk...->ik...", first, second)


def _over_steps(moves: Moves, rises: Array) -> tuple[Array, Array]:
    """Return exp(Q) and the mean of exp(sQ) over s in (0, 1), each (states, states, ...), for the generators Q.

    SciPy's exponential takes matrices one at a time, and here there are millions of small ones.
    """
    leaves = (moves.origin != moves.target).reshape(-1, *[1] * (rises.ndim - 1))
    rates = np.where(leaves, np.minimum(rises, LARGEST_RISE), 0.0)
    unit = np.eye(len(moves.transient)).reshape(len(moves.transient), -1, *[1] * (rises.ndim - 1))
    leaving = moves.out_of_each(rates)
    n_halvings = np.ceil(np.log2(np.fmax(leaving.max(axis=0) / SMALL_RATE, 1.0)))
    generator = (moves.matrix(rates) - unit * leaving[:, None]) / 2**n_halvings
    mean = unit + generator / (TAYLOR_ORDER + 1)
    for order in range(TAYLOR_ORDER, 1, -1):
        mean = unit + _product(generator, mean) / order
    whole = unit + _product(generator, mean)
    for done in range(int(n_halvings.max())):
        is_halved = n_halvings > done
        own_mean, own_whole = mean[:, :, is_halved], whole[:, :, is_halved]
        mean[:, :, is_halved] = (own_mean + _product(own_mean, own_whole)) / 2
        whole[:, :, is_halved] = _product(own_whole, own_whole)
    return whole, mean


def _running_products(matrices: Array) -> Array:
    """Return the products of `matrices` (states, states, ..., steps) up to each step. Neighbours are paired in turn."""
    if matrices.shape[-1] > 1:
        matrices[..., 1::2] = _running_products(_product(matrices[..., :-1:2], matrices[..., 1::2]))
        matrices[..., 2::2] = _product(matrices[..., 1:-1:2], matrices[..., 2::2])
    return matrices


def markov_counts(moves: Moves, state: int, rises: Array, last: Array, further: Array) -> Array:
    """Return the expected counts (moves, ..., ends) from a transient `state`, with hazards on the study's clock.

    The cumulative hazards grow by `rises` (moves, ..., steps), and from the step `last` (..., ends) to each end by
    `further` (moves, ..., ends). Within a step they keep their shares, so occupancy is a product of matrix
    exponentials.
    """
    origin = moves.place_of(moves.origin)
    whole, mean = _over_steps(moves, rises)
    after = _running_products(whole)[moves.place_of(state)]
    at_first = np.zeros((*after.shape[:-1], 1))
    at_first[moves.place_of(state)] = 1.0
    before = np.concatenate([at_first, after[..., :-1]], axis=-1)
    counts = np.cumsum(_product(before[None], mean)[0, origin] * _effective(moves, rises), axis=-1)

    at_last = np.take_along_axis(after, last[None], axis=-1)
    rest = _product(at_last[None], _over_steps(moves, further)[1])[0, origin] * _effective(moves, further)
    return np.take_along_axis(counts, last[None], axis=-1) + rest


def _effective(moves: Moves, rises: Array) -> Array:
    """Return the rises as `_over_steps` takes them, with those of recurrences as they are."""
    limit = np.where(moves.origin != moves.target, LARGEST_RISE, np.inf)
    return np.minimum(rises, limit.reshape(-1, *[1] * (rises.ndim - 1)))


class Sojourns:
    """Stays in the states, where the clock starts again in each. Time runs in cells of one length, from cell 0.

    `cumulative` (moves, ..., cells) has each move's cumulative hazard by the end of each cell. Flows are convolutions,
    and the renewal equation is solved by Fourier's transform.
    """

    def __init__(self, moves: Moves, cumulative: Array) -> None:
        self._moves = moves
        self._n_cells = cumulative.shape[-1]
        self._length = fft.next_fast_len(2 * self._n_cells, real=True)
        self._damping = DAMPING ** (np.arange(self._n_cells) / self._n_cells)
        self._origin = moves.place_of(moves.origin)
        self._staying = np.exp(-moves.out_of_each(cumulative))
        rises = np.diff(cumulative, prepend=0.0)
        shares = rises / np.maximum(moves.out_of_each(rises)[self._origin], 1e-300)
        self._exits = self._transformed(-np.diff(self._staying, prepend=1.0)[self._origin] * shares)

    def _transformed(self, by_cell: Array) -> Array:
        return fft.rfft(by_cell * self._damping, self._length)

    def _by_cell(self, transformed: Array) -> Array:
        return fft.irfft(transformed, self._length)[..., : self._n_cells] / self._damping

    def _with_later(self, moves: Moves, flows: Array) -> Array:
        """Return these first `flows` (moves, ..., cells), with all the moves that follow them."""
        first = self._transformed(flows)
        size = len(moves.transient)
        system = np.eye(size) - np.moveaxis(moves.matrix(self._exits), (0, 1), (-1, -2))
        entries = np.linalg.solve(system, np.moveaxis(moves.matrix(first).sum(axis=0), 0, -1)[..., None])
        return self._by_cell(first + np.moveaxis(entries[..., 0], -1, 0)[self._origin] * self._exits)

    def _exits_after(self, state: int, entries: Array) -> Array:
        is_own = (self._moves.origin == state).reshape(-1, *[1] * entries.ndim)
        return is_own * self._by_cell(self._transformed(entries) * self._exits)

    def entries(self, state: int) -> Array:
        """Return the flow (..., cells) into a `state`, of people who start in the first."""
        at_origin = np.zeros(self._staying.shape[1:])
        at_origin[..., 0] = 1.0
        moves = self._moves
        if state not in moves.target:
            return at_origin * (state == 0)
        flows = self._with_later(moves, self._exits_after(0, at_origin))
        return at_origin * (state == 0) + np.maximum(flows[moves.target == state].sum(axis=0), 0.0)

    def counts(self, future: Moves, state: int, entries: Array, landmark: Array) -> tuple[Array, Array]:
        """Follow those whose `entries` (..., cells) into a `state` leave them in it after the cell `landmark` (..., 1).

        Return their share (..., 1), and their counts of the `future` moves by each cell (moves, ..., cells). A landmark
        of -1 is before the origin.
        """
        cell = np.arange(self._n_cells)
        entries = np.where(landmark < 0, 1.0 * (cell == 0), entries * (cell <= landmark))
        so_far = np.broadcast_to(landmark - cell, entries.shape)
        staying = np.take_along_axis(self._staying[self._moves.place_of(state)], np.maximum(so_far, 0), axis=-1)
        share = (entries * np.where(so_far < 0, 1.0, staying)).sum(axis=-1, keepdims=True)
        flows = self._with_later(future, self._exits_after(state, entries) * (cell > landmark))
        return share, np.cumsum(flows * (cell > landmark), axis=-1)


@dataclass(frozen=True)
class Cells:
    """The cells of `Sojourns`, of one `length`, over a `span` of time.

    Cell g is centred on g lengths. If times are recorded in those lengths, it `is_exact`: all its events are there.
    """

    length: float
    span: float
    is_exact: bool

    @classmethod
    def of(cls, span: float, count: int, event_times: Array | None = None, most: int = 0) -> "Cells":
        """Return `count` cells; or at `most` so many whole units, if all the `event_times` are multiples of one."""
        if event_times is not None:
            unit = float(np.diff(np.union1d(0.0, event_times)).min(initial=span))
            if span <= most * unit and np.allclose(event_times / unit, np.round(event_times / unit), 0, 1e-6):
                return cls(unit, span, True)
        return cls(span / count, span, False)

    def holding(self, times: Array) -> Array:
        """Return the cell of each time, or -1 before the origin."""
        cell = np.floor(np.minimum(times, self.span) / self.length + (1e-6 if self.is_exact else 0.5)).astype(int)
        # A cell that is not exact goes on past time 0.
        return np.where(times >= 0 if self.is_exact else times > 0, cell, -1)

    def ends_to(self, time: float) -> Array:
        """Return the cells' ends, to beyond a `time`."""
        return self.length * (np.arange(int(self.holding(np.array(time))) + 3) + (1e-6 if self.is_exact else 0.5))

    def read(self, by_cell: Array, times: Array, landmark: Array) -> Array:
        """Return counts (..., paths, cells) at `times` (paths, times). They are 0 up to the `landmark` (paths, 1)."""
        cell = np.maximum(self.holding(times), 0).reshape(*[1] * (by_cell.ndim - 2), *times.shape)
        at_end = np.take_along_axis(by_cell, cell, axis=-1)
        if self.is_exact:
            return at_end
        at_start = np.take_along_axis(by_cell, np.maximum(cell - 1, 0), axis=-1) * (cell > 0)
        opens, closes = (self.length * np.maximum(cell + half, 0) for half in (-0.5, 0.5))
        share = np.clip((times - opens) / (closes - opens), 0.0, 1.0)
        return (at_start + share * (at_end - at_start)) * (times > landmark)

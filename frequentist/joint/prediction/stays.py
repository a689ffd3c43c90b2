"""The expected moves of subjects whose baselines start again in each state, while their markers go on.

Given the effects, someone who entered their state at e makes the move m at t with the hazard

    d Lambda_m(t - e) r_m(t).

Both times matter, so the flows are no convolution. Time runs in *cells*, over each of which r is constant. Those who
enter a state within a cell do so evenly, and are followed from then on as a few *entrants*, each with one time of
entry. Entrant 0 is whoever was in a state before the first cell.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.prediction.segments import JumpPlaces, sum_between
from frequentist.numerics.quadrature import unit_gauss
from frequentist.survival.moves import Moves

ENTRANTS_OF_A_CELL = 5
# Nobody makes more moves than this within one cell.
MOST_MOVES_IN_A_CELL = 4
_TINY = np.finfo(float).tiny

# By the number of each transient state, the chance of being there as each entrant: (subjects, entrants, nodes).
Occupancy = dict[int, Array]


def _entrants() -> tuple[Array, Array]:
    """Return the share of their cell that each entrant has left, and their weights.

    They are Gauss's rule in the square root of that share, so that a stay much shorter than a cell is still seen.
    """
    nodes, weights = unit_gauss(ENTRANTS_OF_A_CELL)
    return nodes**2, 2 * nodes * weights


@dataclass(frozen=True)
class Stays:
    """The hazards of some `moves`.

    Attributes
    ----------
    rises
        For each transient state, the rises in Lambda of the moves out of it: (moves, subjects, cells, entrants). A
        state that no move leads to has only entrant 0.
    relative : (moves, subjects, cells, nodes)
        The values of r.
    """

    moves: Moves
    rises: dict[int, Array]
    relative: Array

    @classmethod
    def of(
        cls,
        moves: Moves,
        places: JumpPlaces,
        jumps: Array,
        baseline: Array,
        edges: Array,
        entered: Array,
        relative: Array,
    ) -> "Stays":
        """Read the `baseline` (moves, subjects, cells) of each cell, whose `edges` are (subjects, cells + 1).

        `entered` (subjects,) is the time of entrant 0.
        """
        start, stop = edges[:, :-1, None], edges[:, 1:, None]
        in_cells = stop - (stop - np.maximum(start, 0.0)) * _entrants()[0]
        entries = np.column_stack([entered, in_cells.reshape(len(edges), -1)])
        rises = {}
        for state in moves.transient.tolist():
            own = entries[:, None] if state in moves.target else entries[:, None, :1]
            out_of_it = baseline[moves.origin == state, :, :, None]
            opened, closed = (places.position(out_of_it, edge - own) for edge in (start, stop))
            rises[state] = np.maximum(sum_between(jumps[:, None], opened, closed)[..., 0], 0.0)
        return cls(moves, rises, relative)

    def everyone_in(self, state: int) -> Occupancy:
        """Return the occupancy before the first cell, of subjects who are then in this `state`."""
        _, n_subjects, _, n_nodes = self.relative.shape
        occupancy = {own: np.zeros((n_subjects, rises.shape[3], n_nodes)) for own, rises in self.rises.items()}
        occupancy[state][:, 0] = 1.0
        return occupancy

    def flows(self, targets: Array, occupancy: Occupancy, is_open: Array) -> Array:
        """Advance the `occupancy`, in place, through the cells that are marked in `is_open` (subjects, cells).

        The moves lead to these `targets`. Return the expected number of each: (moves, subjects, cells, nodes).
        """
        flows = np.zeros(self.relative.shape)
        for cell in np.flatnonzero(is_open.any(axis=0)).tolist():
            flows[:, :, cell] = self._through(cell, targets, occupancy, is_open[:, cell, None])
        return flows

    def _through(self, cell: int, targets: Array, occupancy: Occupancy, is_open: Array) -> Array:
        """Return one cell's flows: (moves, subjects, nodes)."""
        origin = self.moves.origin
        weights = _entrants()[1][:, None]
        new = slice(1 + cell * len(weights), 1 + (cell + 1) * len(weights))
        flows = np.zeros(self.relative[:, :, cell].shape)
        # Of those who enter a state in this cell, the share who make each move in it, and who stay as each entrant.
        moving_on = np.zeros(flows.shape)
        staying = {}
        for state, every_cell in self.rises.items():
            rises = (every_cell[:, :, cell, : new.stop] * is_open).swapaxes(0, 1)
            relative = self.relative[origin == state, :, cell].swapaxes(0, 1)
            hazard = rises.swapaxes(1, 2) @ relative
            leaving = -np.expm1(-hazard)
            per_hazard = leaving / np.maximum(hazard, _TINY)
            present = occupancy[state][:, : new.stop]
            flows[origin == state] = (relative * (rises @ (present * per_hazard))).swapaxes(0, 1)
            present -= present * leaving
            if state in targets:
                moving_on[origin == state] = (relative * (rises[..., new] @ (weights * per_hazard[:, new]))).swapaxes(
                    0, 1
                )
                staying[state] = weights * (1 - leaving[:, new])

        leads_to_origin = 1.0 * (origin[:, None] == targets)
        latest = flows
        went_on = np.zeros(flows.shape)
        for _ in range(MOST_MOVES_IN_A_CELL - 1):
            went_on = went_on + latest
            latest = moving_on * np.tensordot(leads_to_origin, latest, 1)
        for state, shares in staying.items():
            could_leave, could_not = (own[targets == state].sum(axis=0)[:, None] for own in (went_on, latest))
            occupancy[state][:, new] += shares * could_leave + weights * could_not
        return went_on + latest

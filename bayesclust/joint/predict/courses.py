"""A subject's whole course: the chance of each state, and the expected count of each event, given their visits.

Given the effects, the moves are a Markov process. If the subject's earlier events are known, their likelihood is part
of the history that the effects are conditioned on. Otherwise each node is weighted by its chance of the state at the
landmark.
"""

from dataclasses import dataclass

import numpy as np

from bayesclust.data.course import Question
from frequentist.arrays import Array
from frequentist.joint.effects import Nodes
from frequentist.joint.prediction.forecast import Draw, Forecast, log_hazards, segment_hazards
from frequentist.survival.moves import Moves, markov_counts


@dataclass(frozen=True)
class CourseMeans:
    """The answers to a `question`, for subjects who are in one `state` at the first of their `times`.

    `times` is (subjects, 1 + times). Unless their past `is_known`, their future's segments start at time 0.
    """

    moves: Moves
    question: Question
    state: int
    times: Array
    is_known: bool

    def means(self, subjects: Array, forecast: Forecast, draw: Draw, nodes: Nodes) -> Array:
        """Return (subjects, answers, times)."""
        batch = nodes.batch.subjects
        hazards = segment_hazards(log_hazards(forecast.cohort, forecast.future, draw, batch), nodes.u)
        # (moves, subjects, nodes, steps), with a first step of no hazard for the times that come before any segment.
        rises = np.pad(hazards.transpose(2, 0, 3, 1), [(0, 0), (0, 0), (0, 0), (1, 0)])
        passed = forecast.future.passed(batch, self.times[subjects[batch]])[:, None]
        at_landmark, at_times = passed[..., :1], passed[..., 1:]
        nothing = np.zeros((len(self.moves), 1, 1, 1))

        weights = nodes.weights[..., None]
        if not self.is_known and at_landmark.any():
            made = markov_counts(self.moves, 0, rises[..., : at_landmark.max() + 1], at_landmark, nothing)
            chance = (self.state == 0) + np.tensordot(self.moves.net_flow[self.state], made, 1)
            weights = weights * np.maximum(chance, np.finfo(float).tiny)
            weights = weights / weights.sum(axis=1, keepdims=True)

        future = rises * (np.arange(rises.shape[-1]) > at_landmark)
        answers = [
            own.of(markov_counts(own.moves, self.state, future, at_times, nothing)) for own in self.question.readings
        ]
        return (np.concatenate(answers) * weights).sum(axis=2).swapaxes(0, 1)

"""Recurrent events and exits, laid out for passes through time."""

from dataclasses import dataclass

import numpy as np

from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.follow_up import FollowUp


@saved("shape-size.records")
@dataclass(frozen=True)
class Records:
    """The events in order of time, then the exits of the subjects who had any, likewise.

    Read backwards, an event is *at risk* from its subject's exit until its own time. The risk set
    at t therefore holds the events up to t of the subjects who are still followed.
    """

    # One value for each record.
    subject: IntArray
    change: FloatArray  # in the number at risk: 1 for an event, minus the count for an exit
    # One value for each distinct event time.
    times: FloatArray
    tied: IntArray  # (times + 1,) its events are the records tied[t] to tied[t + 1]
    gone: IntArray  # the first record of an exit that is not earlier
    # One value for each subject.
    n_events: FloatArray
    n_seen: IntArray  # how many of `times` it was followed for

    @classmethod
    def of(cls, follow_up: FollowUp) -> "Records":
        """Arrange histories that start at 0 and have no gaps."""
        ticks, who = follow_up.stop[follow_up.event], follow_up.subject[follow_up.event]
        order = np.argsort(ticks)
        ticks, who, end = ticks[order], who[order], follow_up.stop[follow_up.last_row]
        n_events = np.bincount(who, minlength=follow_up.n_subjects).astype(float)
        leavers = np.flatnonzero(n_events)
        leavers = leavers[np.argsort(end[leavers])]
        first = np.flatnonzero(np.diff(ticks, prepend=-1))
        return cls(
            np.concatenate([who, leavers]),
            np.concatenate([np.ones(len(who)), -n_events[leavers]]),
            follow_up.times[ticks[first]],
            np.append(first, len(who)),
            len(who) + np.searchsorted(end[leavers], ticks[first]),
            n_events,
            np.searchsorted(ticks[first], end, side="right"),
        )

    @property
    def events(self) -> slice:
        return slice(0, int(self.tied[-1]))

    @property
    def exits(self) -> slice:
        return slice(int(self.tied[-1]), None)

    def mass(self, weights: FloatArray) -> FloatArray:
        """Weight each record's change."""
        return weights[self.subject] * self.change

    def occurring(self, values: FloatArray) -> FloatArray:
        """Add up the records' values over the events at each time."""
        return np.add.reduceat(values[self.events], self.tied[:-1])

    def at_risk(self, values: FloatArray) -> FloatArray:
        """Add up the records' signed values over the risk set at each time."""
        # From the end, where risk sets are small and would be lost to rounding.
        later = np.zeros((len(values) + 1, *values.shape[1:]))
        later[-2::-1] = np.cumsum(values[::-1], axis=0)
        occurring = self.occurring(values)
        return occurring - np.cumsum(occurring[::-1], axis=0)[::-1] - later[self.gone]

    def by_event(self, values: FloatArray) -> FloatArray:
        """Repeat each time's value for its events."""
        return np.repeat(values, np.diff(self.tied), axis=0)

    def ranks(self, weights: FloatArray) -> FloatArray:
        """Give each time's midrank among the events, between 0 and 1."""
        occurring = self.occurring(self.mass(weights))
        return (np.cumsum(occurring) - occurring / 2) / occurring.sum()

    def lateness_scores(self, x: FloatArray, weights: FloatArray) -> FloatArray:
        """Give each subject's term of the log-rank score in reverse time: (subjects, columns).

        Its weighted sum is positive for a column of `x` that goes with later events, and has mean
        zero if all subjects share one shape.
        """
        mass, who = self.mass(weights), self.subject[self.events]
        at_risk = self.at_risk(mass)
        mean = self.at_risk(mass[:, None] * x[self.subject]) / at_risk[:, None]
        jumps = (self.occurring(mass) / at_risk)[:, None]
        hazard, drift = (
            np.cumsum(np.pad(one, [(1, 0), (0, 0)]), axis=0) for one in (jumps, jumps * mean)
        )
        end = self.n_seen[who]
        exposure = hazard[end] - self.by_event(hazard[:-1])
        terms = x[who] * (1 - exposure) + drift[end] - self.by_event(mean + drift[:-1])
        return np.column_stack([np.bincount(who, column, len(x)) for column in terms.T])

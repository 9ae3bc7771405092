"""Follow markets along a calendar. A *cohort* is the markets that share a path, a first date and a group."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import CalendarEquilibrium
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games import StateTable
from ctnpl_sm.markov import indicator

_AT_ONCE = 500  # probabilities, up to which a call to carry them costs more than the work


class Cohorts(NamedTuple):
    """Each cohort's path, its date, its mass in each state of one market, and the group of markets that it is in."""

    path: Array
    date: Array
    mass: Array
    group: Array

    def take(self, which: Array) -> "Cohorts":
        """Return some of the cohorts."""
        return Cohorts(*(array[which] for array in self))

    def sum_by_group(self, by_cohort: Array) -> Array:
        """Add up the rows of an array by cohort, to a row for each group."""
        return indicator(self.group, self.group.max() + 1) @ by_cohort

    def in_other_game(self, old: StateTable, new: StateTable, levels: dict[str, int]) -> "Cohorts":
        """Move the mass to the states of a new game, with some levels in the columns that it adds."""
        there = old.match_local(new, levels)
        if self.mass[:, there < 0].any():
            raise SpecificationError(
                "The new game lacks a state in which markets start. Keep it, and forbid moves into it with when=."
            )
        return self._replace(mass=(indicator(there, new.n_local) @ self.mass.T).T)

    def advanced(self, equilibrium: CalendarEquilibrium, date: Array | float) -> "Cohorts":
        """Carry the cohorts on to a date. Those that start later stay as they are."""
        end = np.maximum(self.date, date)
        return self._replace(date=end, mass=equilibrium.carry(self.mass, self.path, self.date, end))

    def means_at(self, equilibrium: CalendarEquilibrium, values: Array, dates: Array) -> Array:
        """Return the mean of each column of values by state. The result is by group, sorted date and column."""
        timeline = equilibrium.timeline
        n_cohorts, n_states = self.mass.shape
        by_block = values.reshape(timeline.n_blocks, n_states, -1)
        # If the cohorts are few, copies of them are carried to several dates at once.
        dates_at_once = max(_AT_ONCE // self.mass.size, 1)
        cohorts = self
        means = []
        for batch in np.array_split(dates, math.ceil(len(dates) / dates_at_once)):
            copies = Cohorts(*(np.concatenate([array] * len(batch)) for array in cohorts))
            later = copies.advanced(equilibrium, batch.repeat(n_cohorts))
            values_then = by_block[timeline.visit_block[timeline.visit_at(later.path, later.date)]]
            by_copy = np.einsum("ls,lsk->lk", later.mass, values_then)
            means += [self.sum_by_group(by_cohort) for by_cohort in np.split(by_copy, len(batch))]
            cohorts = Cohorts(*(array[-n_cohorts:] for array in later))
        return np.stack(means, axis=1)

    def totals_by(self, equilibrium: CalendarEquilibrium, rates: Array, dates: Array) -> Array:
        """Return the expected integral of each column of rates by state, from the start, laid out as the means."""
        cohorts = self
        gains = []
        for date in dates:
            end = np.maximum(cohorts.date, date)
            mass, gain = equilibrium.accumulate(cohorts.mass, rates, cohorts.path, cohorts.date, end)
            gains.append(self.sum_by_group(gain))
            cohorts = cohorts._replace(date=end, mass=mass)
        return np.stack(gains, axis=1).cumsum(axis=1)

    def present_values(self, equilibrium: CalendarEquilibrium, flows: Array, rate: float) -> Array:
        """Return the expected discounted total of each column of flows by state, with a row for each group.

        Each time step is worth the value of staying in its game for ever, less the same value from the step's end.
        """
        timeline = equilibrium.timeline
        path, date, mass, _ = self
        for_ever = equilibrium.present_values(flows, rate).reshape(timeline.n_blocks, mass.shape[1], -1)
        for_ever[timeline.is_ended] = 0.0
        total = np.zeros((len(path), flows.shape[1]))
        cohort = np.arange(len(path))
        visit = timeline.visit_at(path, date)
        while True:
            value = for_ever[timeline.visit_block[visit]]
            total[cohort] += np.einsum("ls,lsk->lk", mass, value)
            goes_on = np.isfinite(timeline.visit_end[visit])
            if not goes_on.any():
                return self.sum_by_group(total)
            cohort = cohort[goes_on]
            path, date, mass, visit, value = (array[goes_on] for array in (path, date, mass, visit, value))
            end = timeline.visit_end[visit]
            mass = equilibrium.carry(mass, path, date, end) * np.exp(-rate * (end - date))[:, None]
            total[cohort] -= np.einsum("ls,lsk->lk", mass, value)
            date = end
            visit = visit + 1


def started_by(cutoff: float, parts: Sequence[Cohorts]) -> tuple[Cohorts, Array]:
    """Join some lists of cohorts, and keep those that have started by a date.

    Return them with each group's mass scaled to 1 and the groups numbered afresh, and then those groups' old numbers.
    """
    cohorts = Cohorts(*map(np.concatenate, zip(*parts, strict=True)))
    cohorts = cohorts.take(cohorts.date <= cutoff + 1e-9)
    groups, group = np.unique(cohorts.group, return_inverse=True)
    group_mass = np.bincount(group, cohorts.mass.sum(axis=1))
    return cohorts._replace(mass=cohorts.mass / group_mass[group, None], group=group), groups

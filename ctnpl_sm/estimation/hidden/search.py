"""The first stage and the search of a model with hidden columns."""

import copy
import dataclasses
from collections.abc import Iterator
from functools import partial

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.first_stages.starts import Start, given_start, logit_start
from ctnpl_sm.estimation.hidden.labels import Labels
from ctnpl_sm.estimation.hidden.ordering import in_usual_order, mirrored_into_order
from ctnpl_sm.estimation.hidden.starts import SPLIT, relabelled_start, split_start
from ctnpl_sm.estimation.hidden.types import N_TRAITS
from ctnpl_sm.estimation.search.candidate import FixedPoint, Peak
from ctnpl_sm.estimation.search.climb import climb
from ctnpl_sm.estimation.search.converge import converge
from ctnpl_sm.estimation.search.first_stage import first_stage_for
from ctnpl_sm.estimation.search.identification import check_payoffs
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import find, held_where_divergent
from ctnpl_sm.estimation.search.state import Attempt, Search, is_loose, promised_gain, search_for
from ctnpl_sm.estimation.trust_region import Status
from ctnpl_sm.likelihoods import LatentLikelihood, Likelihood


@first_stage_for.register
def _first_stage(
    likelihood: LatentLikelihood, problem: Problem, kind: str, given: Array | None, rng: np.random.Generator
) -> Start:
    """Start from a split of the markets, since a first stage that treats all the types alike is a saddle point."""
    if kind == "frequency":
        raise ValueError("Frequencies need the whole state, and these data hide part of it. Use start='logit'.")
    if not likelihood.hidden:
        return first_stage_for.dispatch(Likelihood)(likelihood, problem, kind, given, rng)
    frequencies = problem.frequencies
    beliefs = frequencies.pooled_index if given is None else given
    check_payoffs(problem.npl.valuation(beliefs, frequencies.params), problem.free)
    if given is not None:
        return dataclasses.replace(given_start(frequencies, given), smooth=given)
    if kind == "random":
        return split_start(problem, N_TRAITS, rng)
    split = split_start(problem, 0, rng)
    return split if problem.settings.steps is None else _consistent_start(problem, split)


def _consistent_start(problem: Problem, split: Start) -> Start:
    """Fit a logit from the types that NPL finds, for a fit whose first stage leaves its mark on the estimates."""
    best = find(problem.with_settings(steps=None, tol=tolerances.SHORT), split).best
    free = best.problem.free
    frequencies = copy.copy(problem.frequencies)
    frequencies.params = np.where(free, frequencies.params, best.point.params)
    return dataclasses.replace(logit_start(frequencies, free, final=True, near=best.as_start), free=free)


class SearchAmongTypes(Search):
    """A search that runs roughly from several starts, and finishes only the best."""

    data_reveal_play = False
    doubt_level = tolerances.REJECTION

    def begin(self, guess: Array | None) -> None:
        """Run from several splits of the markets, and then from the best with its levels in each other order."""
        problem = self.problem
        if problem.settings.steps is not None:
            super().begin(guess)
            return
        self.rough = problem.with_settings(tol=max(problem.settings.tol, tolerances.ROUGH))
        self.best = converge(self.rough, self.start, guess)
        self.run([splits_of_markets, other_orders_of_levels])
        rough_best = in_usual_order(self.rough, self.best, self.others)
        self.best = rough_best
        if rough_best.is_estimate:
            self.best = converge(problem.holding(rough_best.point.params, rough_best.problem.free), rough_best.as_start)
            self.best.history[:0] = rough_best.history

    def restart(self, start: Start) -> FixedPoint:
        """Run from another start, and put the types in their usual order."""
        return in_usual_order(self.problem, super().restart(start))

    def ordered(self, found: FixedPoint) -> FixedPoint:
        """Put the types of a fixed point in their usual order, if their labels are arbitrary."""
        return mirrored_into_order(self.problem, found, partial(converge, self.problem))

    def ordered_peak(self, peak: Peak, tol: float, most: int) -> Peak:
        """Put the types at a maximum of the full likelihood in their usual order, if their labels are arbitrary."""

        def refit(start: Start) -> Peak | None:
            return held_where_divergent(climb(self.problem, start.params, start.index, tol, most), tol, most)

        return mirrored_into_order(self.problem, peak, refit)

    def start_from_data(self, number: int, rng: np.random.Generator) -> Start:
        """Return the beliefs that the data show under one split of the markets."""
        return split_start(self.problem, number, rng, steps=0)

    @property
    def n_free_probabilities(self) -> int:
        """All the choice probabilities. Even those of rare states can move markets between types."""
        return self.problem.primitives.n_moves

    @property
    def rivals(self) -> list[FixedPoint]:
        """The other estimates, and the runs that ended on a ridge."""
        return [found for found in self.others if found.is_estimate or found.status is Status.FLAT]

    def is_in_doubt(self) -> bool:
        """Tell whether another branch may fit better. In a large game, a failure is more likely due to the types."""
        return super().is_in_doubt() if self.best.is_estimate else not self.is_large

    def _shows_signs_of_wrong_branch(self, has_fallen: bool) -> bool:
        """Look for signs even if responses seem weak, since types can stand in for strong responses."""
        if self.is_large:
            return False
        is_strong = self.interaction >= tolerances.STRONG
        return is_strong or is_loose(self.best) or promised_gain(self.best) > tolerances.LOSS


@search_for.register
def _search(likelihood: LatentLikelihood) -> type[Search]:
    return SearchAmongTypes if likelihood.types else Search


def splits_of_markets(search: SearchAmongTypes) -> Iterator[Attempt]:
    """Start from a split by each trait of the markets, and then from random splits until one gives an estimate."""
    rng = np.random.default_rng(0)

    def from_split(number: int) -> FixedPoint:
        return converge(search.rough, split_start(search.rough, number, rng))

    first_number = 1 if search.start.name == SPLIT else 0  # The first stage may already have been a split.
    for number in range(first_number, 2 * N_TRAITS):
        if search.best.is_estimate and (number >= N_TRAITS or not search.thorough):
            break
        yield Attempt(partial(from_split, number))
    search.searched.append(f"{1 + len(search.others)} splits of the markets")


def other_orders_of_levels(search: SearchAmongTypes) -> Iterator[Attempt]:
    """Start from the best fit with its types relabelled, in each way that the payoffs cannot simply follow."""
    if not search.thorough:
        return
    point = search.best.point
    labels = Labels(search.problem.likelihood)
    orders = [order for order in labels.other_orders() if not labels.mirrors_at_same_rates(point, order)]
    if orders:
        search.searched.append(f"{len(orders)} other order(s) of the hidden levels")

    def from_order(order: dict[str, Array]) -> FixedPoint:
        return converge(search.rough, relabelled_start(search.rough, point, order))

    for order in orders:
        yield Attempt(partial(from_order, order), tolerances.SAME)

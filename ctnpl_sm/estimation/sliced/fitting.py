"""Fit very many markets by NPL, from end to end, without holding them all at once.

The search and its checks are made on a *pilot*, a sample of evenly spaced paths. From the pilot's estimates, passes
over slices of all the markets choose any time steps, and then give the estimates, their errors and the tests of drift
and persistence. If anything is unusual, there is no result, and the caller fits all the markets at once.
"""

import dataclasses
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ctnpl_sm._runtime import forget, give_memory_back, report
from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import BestResponse
from ctnpl_sm.estimation import tolerances
from ctnpl_sm.estimation.diagnosis import cautions
from ctnpl_sm.estimation.diagnosis.adviser import adviser_for
from ctnpl_sm.estimation.ending import finish
from ctnpl_sm.estimation.estimate import Estimate, FitOptions, Settings, outside_variance
from ctnpl_sm.estimation.first_stages.frequencies import Frequencies
from ctnpl_sm.estimation.first_stages.starts import logit_start
from ctnpl_sm.estimation.fitted_sample import summarize_sample
from ctnpl_sm.estimation.fitting import label_of_start, notes_on_estimate
from ctnpl_sm.estimation.objectives import PseudoLikelihood
from ctnpl_sm.estimation.recording import (
    Noted,
    cluster_sizes,
    fixed_points_table,
    iterations_table,
    record,
    remarks_on_data,
)
from ctnpl_sm.estimation.refining.time_steps import StepChoice
from ctnpl_sm.estimation.search.first_stage import first_stage
from ctnpl_sm.estimation.search.problem import Problem
from ctnpl_sm.estimation.search.search import find
from ctnpl_sm.estimation.search.state import Search
from ctnpl_sm.estimation.sliced.ending import SlicedEnding
from ctnpl_sm.estimation.sliced.passes import Passes
from ctnpl_sm.estimation.sliced.slices import Slice
from ctnpl_sm.exceptions import SAMPLE_ERRORS
from ctnpl_sm.games import BaseGame, Slicer, StateTable
from ctnpl_sm.likelihoods import Likelihood, MixtureLikelihood, SeenLikelihood

# The moves above which a game is fitted by slices, to save memory.
_MANY_MOVES = 1_000_000
# About the moves in the pilot, which is fitted all at once.
_PILOT_MOVES = 230_000
# The lead in log likelihood that the pilot's peak needs over any other. A lead g has a standard deviation near √(2g),
# so this is three of those, and more markets would not reverse it.
_CLEAR_LEAD = 18.0
# The distance from the estimates, in standard errors, within which the covariance is as good as if it were at them.
_NEAR_THE_END = 0.01


def fit_by_slices(
    likelihood: Likelihood, settings: Settings, options: FitOptions
) -> tuple[Likelihood, Estimate] | None:
    """Return the likelihood on the time steps that were chosen, and the estimate; or None if slices will not do."""
    if not _suits_slices(likelihood, settings, options):
        return None
    fitted = None
    with suppress(*SAMPLE_ERRORS):
        fitted = _fit(likelihood, settings, options)
    give_memory_back()
    if fitted is None:
        return None
    game, noted = fitted
    return likelihood.on(game), noted.announced()


def _expected_moves(game: BaseGame) -> int:
    """Return the moves that a game is expected to have in the end. Time steps are usually halved twice."""
    halvings_to_come = max(2 - game.table.level, 0) if game.table.has_steps else 0
    return game.primitives.n_moves * 2**halvings_to_come


def _suits_slices(likelihood: Likelihood, settings: Settings, options: FitOptions) -> bool:
    """Tell whether the markets are very many, and the fit is NPL's default one with a covariance that slices give."""
    if _expected_moves(likelihood.game) <= _MANY_MOVES or likelihood.game.table.n_separate_paths == 1:
        return False
    sizes = cluster_sizes(likelihood, options)
    return (
        (settings.estimator, settings.start, settings.steps, settings.method) == ("NPL", "logit", None, "auto")
        and settings.tol >= tolerances.EXACT
        and options.cov_type in ("sandwich", "cluster")
        and (sizes is None or not sizes.are_few)
        and options.n_starts == 1
        and options.fixed_errors is None
        and options.intervals == "auto"
        and isinstance(likelihood, SeenLikelihood | MixtureLikelihood)
        and likelihood.panel.sample.scheme in ("snapshots", "events")
    )


class _Pilot(NamedTuple):
    """The fit of a few markets as it would be reported, and whether its players interact only weakly."""

    noted: Noted
    is_calm: bool


def _fit_pilot(
    likelihood: Likelihood, settings: Settings, options: FitOptions
) -> tuple[_Pilot, PseudoLikelihood] | None:
    """Search and check as for any fit, apart from the tests of misfit. Return None if anything is in doubt."""
    problem = Problem(likelihood, settings, options.base, options.free)
    first = first_stage(problem, "logit", None, np.random.default_rng(options.seed))
    search = find(problem, first, options.guess)
    end = finish(search, first, settings, options)
    has_held_parameters = not np.array_equal(end.problem.free, options.free)
    if end.cov is None or has_held_parameters or end.printed.notes or not _leads_clearly(search):
        return None
    sample = summarize_sample(end.pseudo, None, has_errors=False)
    notes = notes_on_estimate(search, end, first, sample, options, n_fixed_points=1, tested=[])
    if any(category for _, category in notes):
        return None
    n_markets = np.count_nonzero(likelihood.panel.first)
    notes = [(f"In the fit of {n_markets:,} of the markets: {text}", None) for text, _ in notes]
    label = f"a fit of {n_markets:,} of the markets, from {label_of_start(first, search, settings, options)}"
    noted = record(end, options, sample=sample, notes=notes, start_label=label, fixed_points=[])
    return _Pilot(noted, is_calm=search.interaction < tolerances.STRONG / 2), end.pseudo


def _leads_clearly(search: Search) -> bool:
    """Tell whether the best fixed point is so far above any other that the whole sample would rank them alike."""
    best = search.best
    rivals = [found.llf for found in search.rivals if not found.is_at_same_peak(best)]
    lead = (best.llf - max(rivals, default=-np.inf)) / best.problem.likelihood.design_effect
    return lead > _CLEAR_LEAD


def _start_passes(likelihood: Likelihood, settings: Settings, options: FitOptions) -> tuple[_Pilot, Passes] | None:
    """Fit the pilot, and set up passes from its estimates, on the longest time steps."""
    game = likelihood.game
    whole = Slice.whole(likelihood)
    runs = whole.runs(level=0)
    pilot_paths = whole.paths[:: _expected_moves(game) // _PILOT_MOVES]
    if len(runs) == 1 or not np.isin(whole.path_of_observation, pilot_paths).any():
        return None
    _ = game.own_columns  # The slices inherit these, so that they all measure activity alike.
    forget(game.primitives.graph, game.primitives, game.primitives.seats)  # Reading the panel filled their caches.
    give_memory_back()
    fitted = _fit_pilot(whole.cut([pilot_paths], Slicer(level=0))[0].likelihood, settings, options)
    if fitted is None:
        return None

    pilot, point = fitted
    params = point.params
    none_free = np.zeros_like(options.free)
    slices = whole.cut(runs, Slicer(level=0))
    n_seen = 0.0
    for number, part in enumerate(slices):
        report(f"first stage, slice {number + 1} of {len(slices)}")
        frequencies = Frequencies(part.likelihood, params, none_free)
        n_seen += frequencies.moves.sum()
        # If a market may have several equilibria, it is the data that choose among them, as in a fit of the whole.
        index = frequencies.pooled_index if pilot.is_calm else logit_start(frequencies, none_free, final=False).index
        for _ in range(2):  # Two best responses at the pilot's estimates bring the beliefs near an equilibrium.
            index = BestResponse.at(part.game, params, index, expand=False).index
        part.beliefs = index
    return pilot, Passes(slices, point, n_seen, settings.maxiter)


def _at_level(slices: list[Slice], level: int) -> list[Slice]:
    """Put some slices on shorter time steps, and divide any that grow too large. The given list is emptied."""
    slicer = Slicer(level)
    finer: list[Slice] = []
    while slices:
        part = slices.pop(0)
        finer += part.cut(part.runs(level), slicer)
    return finer


def _choose_time_steps(passes: Passes, likelihood: Likelihood, settings: Settings) -> StepChoice:
    """Fit roughly on ever shorter steps, by the rule of any fit. The passes are left at the last of those fits."""
    choice = StepChoice(likelihood, settings, passes.rough_fit())
    while choice.needs_another_fit:
        report(f"time steps halved {choice.level + 1} time(s)")
        passes.move_to(_at_level(passes.slices, choice.level + 1))
        choice.add(passes.rough_fit())
    return choice


def _gathered(passes: Passes, likelihood: Likelihood, settings: Settings, options: FitOptions) -> SlicedEnding:
    """Make a pass that gathers what the errors and the summary need."""
    ending = SlicedEnding(likelihood, settings, options)
    passes.make_pass(ending.add)
    return ending


def _gathered_near_the_end(
    passes: Passes, likelihood: Likelihood, settings: Settings, options: FitOptions
) -> SlicedEnding:
    """Make passes until one is near enough to the estimates, and return what that one gathered."""
    while True:
        while passes.next_residual > _NEAR_THE_END / 4:
            passes.make_pass()
        ending = _gathered(passes, likelihood, settings, options)
        if passes.residual < _NEAR_THE_END:
            return ending


def _converge(
    passes: Passes, choice: StepChoice | None, likelihood: Likelihood, settings: Settings, options: FitOptions
) -> SlicedEnding:
    """Make passes on the final time steps until they converge. Return what was gathered near the end."""
    ending = None
    if choice is not None and choice.final_level > choice.level:
        # Halving the steps barely moves the standard errors of snapshots, so they are taken before the last halving.
        # That will not do with hidden columns, whose posteriors must be those at the final estimates.
        if likelihood.panel.sample.scheme == "snapshots" and likelihood.panel.is_complete:
            ending = _gathered(passes, likelihood, settings, options)
        passes.move_to(_at_level(passes.slices, choice.final_level))
    if ending is None:
        ending = _gathered_near_the_end(passes, likelihood, settings, options)
    while not passes.has_converged:
        passes.make_pass()
    return ending


def _in_whole_game(
    game: BaseGame, places: list[tuple[StateTable, Array]], play: list[tuple[Array, Array]], exposures: list[Array]
) -> tuple[Array, Array, Array]:
    """Join the slices' beliefs, best responses and times in each state, given each slice's table and paths."""
    beliefs, index = np.empty((2, game.primitives.n_moves))
    exposure = np.zeros((game.table.n_blocks, game.table.n_local))
    for (table, paths), (own_beliefs, own_index), own_exposure in zip(places, play, exposures, strict=True):
        blocks = game.table.blocks_of(table, paths)
        moves = game.primitives.moves_of(blocks)
        beliefs[moves] = own_beliefs
        index[moves] = own_index
        exposure[blocks] += own_exposure.reshape(len(blocks), -1)  # Paths that end alike share their last blocks.
    return beliefs, index, exposure.ravel()


def _fit(likelihood: Likelihood, settings: Settings, options: FitOptions) -> tuple[BaseGame, Noted] | None:
    started = _start_passes(likelihood, settings, options)
    if started is None:
        return None
    (of_pilot, is_calm), passes = started
    choice = _choose_time_steps(passes, likelihood, settings) if likelihood.game.table.has_steps else None
    ending = _converge(passes, choice, likelihood, settings, options)
    # Beliefs that did not start from each market's own data may be on the wrong branch, so less interaction is allowed.
    is_start_from_data = not is_calm and likelihood.panel.is_complete
    if ending.interaction >= (tolerances.UNSTABLE if is_start_from_data else tolerances.STRONG):
        return None

    misfit = [*cautions.drift(ending.scored, has_doubts=False), *adviser_for(likelihood).on_persistence(ending.scored)]
    outside_effects = ending.outside_effects
    cov = ending.own_cov + outside_variance(outside_effects)

    # The slices are freed before the whole game is laid along the final time steps.
    places = [(part.game.table, part.paths) for part in passes.slices]
    exposures = passes.exposures()
    passes.slices.clear()
    ending.scored.clear()
    give_memory_back()
    game = likelihood.game if choice is None else likelihood.game.at_level(choice.final_level)
    beliefs, index, exposure = _in_whole_game(game, places, passes.play, exposures)

    on_steps = [] if choice is None else [choice.note(game)]
    notes = [*remarks_on_data(likelihood), *on_steps, *of_pilot.notes, *misfit]
    *params, llf, _ = passes.history[-1]
    estimate = dataclasses.replace(
        of_pilot.estimate,
        params=np.array(params),
        cov=cov,
        llf=llf * (likelihood.panel.sample.weight_scale or 1.0),
        notes=tuple(text for text, _ in notes),
        history=iterations_table(likelihood, passes.history),
        fixed_points=fixed_points_table(likelihood, [np.array([*params, llf, 1])]),
        beliefs=beliefs,
        index=index,
        sample=ending.summary.result(exposure),
        outside_effects=outside_effects,
        df=None,  # The clusters may have been few in the pilot alone.
    )
    return game, Noted(estimate, notes)

"""Hand a model to the estimation, as every estimator and every refit does."""

from contextlib import nullcontext

from ctnpl_sm._runtime import progress_line, serial_blas
from ctnpl_sm.equilibrium import Beliefs, timing_of
from ctnpl_sm.estimation import Estimate, FitOptions, Settings, estimate_override, find_estimate, fit_by_slices, refine
from ctnpl_sm.games import Task
from ctnpl_sm.markov import advice_if_slow
from ctnpl_sm.models.base import PseudoModel
from ctnpl_sm.models.overrides import overridden_method, override_of

_SPARSE_MOVES = 20_000  # above which a listed game's work is sparse, and runs on the kernels' own threads


def fit_estimate(
    model: PseudoModel, settings: Settings, options: FitOptions, given: Beliefs | None, disp: bool
) -> tuple[PseudoModel, Estimate]:
    """Fit a model, from any beliefs that are given. Return the model on the grid that was chosen, and the estimate."""
    game = model.game
    is_sparse = timing_of(game).has_sparse_values and game.primitives.n_moves > _SPARSE_MOVES
    with advice_if_slow(disp), progress_line(settings.estimator, disp), serial_blas if is_sparse else nullcontext():
        if given is not None:
            model = model.with_ccp(given)
        overridden = overridden_method(model)
        if overridden is not None and options.fixed_errors is not None:
            raise NotImplementedError(f"fixed_cov= cannot honour {overridden}. Refit at other fixed values instead.")
        if settings.start == "given":
            game.table.require(Task.GIVEN_BELIEFS)

        sliced = fit_by_slices(model.likelihood, settings, options) if overridden is None else None
        if sliced is not None:
            likelihood, estimate = sliced
            return model.on(likelihood), estimate

        # A calendar's time steps, or the basis of a game that is not listed, are chosen first.
        grid = refine(model.game.table, model.likelihood, settings, options)
        model = model.on(grid.likelihood)
        index = model.beliefs.index if settings.start == "given" else None
        if overridden is None:
            return model, find_estimate(grid, settings, options, index)
        return model, estimate_override(override_of(model, overridden), grid, settings, options, index)

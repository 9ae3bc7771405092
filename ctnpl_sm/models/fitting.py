"""The one way from a model and a fit's arguments to its results."""

from contextlib import nullcontext

from ctnpl_sm._runtime import progress_line, serial_blas
from ctnpl_sm.equilibrium.base import Beliefs
from ctnpl_sm.estimation.estimate import FitOptions, Settings
from ctnpl_sm.estimation.fitting import estimate
from ctnpl_sm.estimation.overrides import estimate_override
from ctnpl_sm.estimation.refining.basis import grow_basis
from ctnpl_sm.estimation.refining.time_steps import choose_grid
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.markov.kernels.dispatch import advice_if_slow
from ctnpl_sm.models.overrides import override_of
from ctnpl_sm.results.model import PseudoModel
from ctnpl_sm.results.results import Results

_MANY_MOVES = 20_000  # from which a listed game's work is sparse, and on the kernels' own threads


def fit_model(
    model: PseudoModel, settings: Settings, options: FitOptions, given: Beliefs | None, disp: bool
) -> Results:
    """Choose any time steps or basis, and estimate on them from the beliefs that are given, if any."""
    is_sparse = model.game.table.is_whole and model.game.primitives.n_moves > _MANY_MOVES
    with advice_if_slow(disp), progress_line(settings.estimator, disp), serial_blas if is_sparse else nullcontext():
        model = model if given is None else model.with_ccp(given)
        override_of(model)  # it refuses what cannot be honoured before any work is done
        if model.game.table.is_whole:
            grid = choose_grid(model.likelihood, settings, options)
        elif settings.start == "given":
            raise SpecificationError(
                "With approximate=True the fit chooses its own states, so it takes no given beliefs. Use the "
                "default start."
            )
        else:
            grid = grow_basis(model.likelihood, options)
        model = model.on(grid.likelihood)
        index = model.beliefs.index if settings.start == "given" else None
        if (override := override_of(model)) is not None:
            return Results(model, estimate_override(override, grid, settings, options, index))
        return Results(model, estimate(grid, settings, options, index))

"""Make a counterfactual from a fit, and repeat both under other assumptions."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ctnpl_sm._parallel import replicate
from ctnpl_sm.equilibrium import BaseEquilibrium
from ctnpl_sm.estimation import MLE_COVARIANCES, Fit, FitOptions, fitted_equilibrium
from ctnpl_sm.exceptions import SAMPLE_ERRORS, ConvergenceError, SpecificationError, muted
from ctnpl_sm.forecasts import Change, Forecast, Request, Statistics, forecast_of
from ctnpl_sm.games import BaseGame
from ctnpl_sm.models.assumptions import Scrap, read_assumptions, scrap_of, usual_assumptions
from ctnpl_sm.models.base import PseudoModel
from ctnpl_sm.models.fitting import fit_estimate
from ctnpl_sm.results import Answer, Question


def _with_code(game: BaseGame) -> Callable[[], BaseGame]:
    """Return what makes a game again in another process. A game's own pickle would leave its code behind."""
    return partial(game.of, game.compiled, game.recipe)


@dataclass(frozen=True, eq=False)
class FitAndChange:
    """A fit and a change to it, which a sensitivity analysis repeats."""

    model: PseudoModel
    fit: Fit
    fitted: BaseEquilibrium
    request: Request
    statistics: Statistics | None

    def answers(
        self, question: Question, assumptions: Mapping[str, Any], n_jobs: int | None, progress: bool
    ) -> dict[tuple[str, str], Answer | str]:
        """Return the answer under each (assumption, value), or else the reason why there is none."""
        self.fit.observations.require()
        free = self.fit.estimate.free
        new_game = self.request.game
        chosen = read_assumptions(assumptions)
        if not chosen:
            chosen = [
                usual for usual in usual_assumptions(self.fitted, free) if usual.is_shared(self.fit.game, new_game)
            ]
        scrap = scrap_of(self.fitted, free) if any(name == "scrap" for name, _ in chosen) else Scrap()

        # The games are built before any refit, so that a bad value is refused at once.
        games = []
        for assumption in chosen:
            if not assumption.is_shared(self.fit.game, new_game):
                raise SpecificationError(
                    f"The new game has another {assumption.name} than the fitted one. That is the change itself, so "
                    f"it cannot also be an assumption. Leave {assumption.name}= out."
                )
            old = _with_code(assumption.applied(self.fit.game.at_level(0), scrap))
            games.append((old, None if new_game is None else _with_code(assumption.applied(new_game, scrap))))

        def answer(number: int) -> Answer | str:
            old, new = games[number]
            shifts = chosen[number].shifts(scrap)
            try:
                with muted():
                    return question.answer(self._repeated(old(), None if new is None else new(), shifts))
            except (*SAMPLE_ERRORS, ValueError) as error:
                return f"{type(error).__name__}: {error}"

        answers = dict(replicate(answer, range(len(chosen)), n_jobs, "sensitivity", progress))
        return {assumption.label: answers[number] for number, assumption in enumerate(chosen)}

    def _repeated(self, game: BaseGame, new_game: BaseGame | None, shifts: Mapping[str, float]) -> Forecast:
        """Fit another game to the same panel in the same way, and make the same change to it.

        `shifts` holds amounts to add to some of the fixed parameters.
        """
        estimate = self.fit.estimate
        settings = estimate.settings
        if settings.start == "given":  # Those beliefs belonged to the fitted game.
            settings = dataclasses.replace(settings, start="logit")
        model = self.model.on_game(game)
        parameters = model.likelihood.parameters
        values = zip(self.fit.observations.param_names, estimate.params, estimate.free, strict=True)
        fixed = {name: value for name, value, is_free in values if not is_free and name in parameters.names}
        fixed = {name: value + shifts.get(name, 0.0) for name, value in fixed.items()}
        fixed_errors = estimate.fixed_errors
        if fixed_errors is not None:
            by_name = pd.DataFrame(fixed_errors, self.fit.observations.param_names)
            fixed_errors = by_name.reindex(parameters.names, fill_value=0.0).to_numpy()
        options = FitOptions(
            base=parameters.vector(fixed, parameters.starts),
            free=~np.isin(parameters.names, list(fixed)),
            guess=None,
            cov_type=estimate.cov_type,
            clusters=estimate.clusters,
            seed=0,
            fixed_errors=fixed_errors,
            fallback=estimate.cov_type in MLE_COVARIANCES,
        )
        model, refitted = fit_estimate(model, settings, options, None, disp=False)
        if not refitted.converged:
            raise ConvergenceError(f"The fit did not converge. {' '.join(refitted.notes)}")
        fit = Fit(model.observations, refitted)
        change = Change(fit, fitted_equilibrium(fit), self.request._replace(game=new_game))
        return forecast_of(change, self.statistics)

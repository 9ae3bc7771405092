"""A fit as plain data, which is all that the functions behind the results need."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._reading import Source
from ctnpl_sm._typing import Key
from ctnpl_sm.equilibrium import (
    BaseEquilibrium,
    ChoiceProbabilities,
    Valuation,
    solver_of,
)
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.estimation.objectives import Coordinates, PseudoLikelihood
from ctnpl_sm.exceptions import DataError
from ctnpl_sm.games import BaseGame, Task
from ctnpl_sm.likelihoods import Likelihood
from ctnpl_sm.panels import OTHER_VALUES, Sample


class Observations(NamedTuple):
    """A model's game and sample, and its likelihood unless the data were removed."""

    game: BaseGame
    sample: Sample
    likelihood: Likelihood | None

    def require(self) -> Likelihood:
        """Return the likelihood, or raise a `DataError` if the observations were removed."""
        if self.likelihood is None:
            raise DataError(
                "This needs the observations, which were removed. Use results that were saved with "
                "remove_data=False, or fit again."
            )
        return self.likelihood

    @property
    def param_names(self) -> list[str]:
        """The game's parameters, followed by those of any other terms of the likelihood."""
        return self.sample.param_names(self.game) if self.likelihood is None else self.likelihood.parameters.names

    @property
    def market_key(self) -> Key:
        """The columns that named the market in the data."""
        return None if self.likelihood is None else list(self.likelihood.panel.traits.labels.names)

    def trimmed(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Drop from a user's rows the covariates that repeat the fitted markets' or had another scale in the data."""
        markets = self.game.table.markets
        source = Source(rows)
        if markets is None or markets.is_anonymous:
            return source.frame
        covariates = [name for name in markets.covariates if source.matches(name)]
        if not covariates:
            return source.frame
        contradicted = set(covariates)
        with suppress(DataError):  # The rows may be of new markets.
            market = markets.of_rows(source, self.market_key)
            contradicted = set() if market is None else set(markets.contradicted(source, market))
        rescaled = {name for name in covariates if any(OTHER_VALUES.format(name) in x for x in self.sample.remarks)}
        spare = [name for name in covariates if name not in contradicted or name in rescaled]
        return source.frame.drop(columns=[source.matches(name)[0] for name in spare], errors="ignore")


class Fit(NamedTuple):
    """An estimate, with what it was estimated from."""

    observations: Observations
    estimate: Estimate

    @property
    def game(self) -> BaseGame:
        """The game, on the time steps or the basis that the fit chose."""
        return self.observations.game

    @property
    def sample(self) -> Sample:
        """What a summary says of the data."""
        return self.observations.sample

    @property
    def has_data(self) -> bool:
        """Whether the observations are still there."""
        return self.observations.likelihood is not None

    @property
    def likelihood(self) -> Likelihood:
        """The observations, reduced to counts. It is an error if they were removed."""
        return self.observations.require()

    @property
    def choices(self) -> ChoiceProbabilities:
        """The fitted choice probabilities."""
        return ChoiceProbabilities(self.game.primitives, self.estimate.index)

    def point(self) -> PseudoLikelihood:
        """Evaluate the pseudo likelihood at the estimates and the final beliefs."""
        estimate = self.estimate
        coordinates = Coordinates(self.likelihood.parameters.scales, estimate.params, estimate.free)
        valuation = Valuation(self.game, estimate.params, ChoiceProbabilities(self.game.primitives, estimate.beliefs))
        return PseudoLikelihood(self.likelihood, coordinates, coordinates.locate(estimate.params), valuation)


def fitted_equilibrium(fit: Fit) -> BaseEquilibrium:
    """Return the equilibrium at the estimates, with the sample's mix of markets if its steady state needs that."""
    game, estimate = fit.game, fit.estimate
    params = estimate.params[: game.primitives.n_params]
    equilibrium = solver_of(game).equilibrium(params, estimate.index)
    if game.table.level:  # The fit chose its time steps by their effect on the estimates, and not on the play.
        equilibrium.step_error = np.nan
    if game.table.allows(Task.STEADY_STATE) and equilibrium.n_closed_classes > 1:
        knows_mix = estimate.sample.has_starts or not equilibrium.has_traits
        equilibrium.mix = game.table.collapse(estimate.sample.last_states) if knows_mix else None
    return equilibrium

"""The part of the results that uses the fitted game: its equilibrium, predictions and counterfactuals."""

from functools import cached_property

import pandas as pd

from ctnpl_sm._runtime import progress_line
from ctnpl_sm._typing import Column, Span
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.fixed_point import find_fixed_point
from ctnpl_sm.equilibrium.homotopy import carry_index
from ctnpl_sm.equilibrium.solving import as_equilibrium
from ctnpl_sm.estimation.covariance import NPLJacobian
from ctnpl_sm.exceptions import ConvergenceWarning, InferenceWarning, listing, warn
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.meaning import check_meanings
from ctnpl_sm.results import prediction
from ctnpl_sm.results.counterfactual import Counterfactual
from ctnpl_sm.results.goodness import fit_table
from ctnpl_sm.results.hidden import HiddenResults
from ctnpl_sm.results.paired import Change
from ctnpl_sm.results.starts import starting_states
from ctnpl_sm.results.statistics import Statistics


def _warn_of_new_markets(old: BaseGame, new: BaseGame) -> None:
    before, after = old.table.markets, new.table.markets
    if before is not None and after is not None and len(added := after.labels[len(before.labels) :]):
        warn(
            f"The fitted game has no market {listing(added, 4)}. New markets count only in paths from initial= "
            "rows that name them; to change the sample's, index markets= by their ids.",
            InferenceWarning,
        )


class FittedResults(HiddenResults):
    """Results that can solve the game at their estimates."""

    @property
    def converged(self) -> bool:
        """Whether the fit reached what it was asked for."""
        return self.estimate.converged

    @property
    def ccp(self) -> pd.DataFrame:
        """The fitted choice probabilities: the best responses to the final beliefs."""
        return self.model.with_index(self.estimate.index).ccp

    @cached_property
    def equilibrium(self) -> BaseEquilibrium:
        """The equilibrium at the estimates; after a fixed number of steps, the one nearest `ccp`."""
        game, estimate = self.model.game, self.estimate
        if not self.converged:
            warn("The fit did not converge, so this equilibrium is not an estimate.", ConvergenceWarning)
        params = estimate.params[: game.primitives.n_params]
        with progress_line("equilibrium"):
            return as_equilibrium(game, params, find_fixed_point(game, params, estimate.index).beliefs.index)

    @property
    def spectral_radius(self) -> float:
        """r(Ψ_σ) at `equilibrium`, computed when first asked for."""
        return self.equilibrium.spectral_radius

    @cached_property
    def npl_radius(self) -> float:
        """r(M Ψ_σ) of Proposition 5: plain NPL iteration converges to this fit only if it is below 1."""
        point = self.model.point(self.estimate.params, self.estimate.free)
        return NPLJacobian(point, observed=False).radius()

    def predict(
        self,
        exog: pd.DataFrame | None = None,
        horizon: Span = 1.0,
        which: str = "mean",
        markets: pd.DataFrame | None = None,
        game: BaseGame | None = None,
    ) -> pd.DataFrame:
        """Predict the state a time `horizon` after each of some rows, under `equilibrium`.

        Parameters
        ----------
        exog : DataFrame, optional
            Rows with the state's columns, and the market if the game has `markets=`.
            The default is each market's last row.
        horizon : float or Timedelta, default 1.0
            In the rates' unit of time; in discrete time, a number of periods. A duration is converted
            by the model's `time_unit`.
        which : {"mean", "prob"}
            The expected value of each state variable, or the probability of each state.
        markets : DataFrame, optional
            Covariates of new markets, or new values for old ones, whose equilibria are then solved.
        game : Game, optional
            In place of `markets`, the same game built on them, as results from a file need.

        Returns
        -------
        DataFrame
            With the rows' index.
        """
        equilibrium = self.equilibrium
        if (game := self._other_game(game, markets)) is not None:
            check_meanings(self.model.game, game)
            params = game.param_vector(equilibrium.params.filter(game.param_names))
            equilibrium = as_equilibrium(
                game, params, find_fixed_point(game, params, carry_index(equilibrium, game)).beliefs.index
            )
        starts = starting_states(
            self.model.observations,
            exog,
            self.estimate.params,
            self._fitted,
            equilibrium.game,
            self.estimate.state_shares,
        )
        return prediction.predict(equilibrium, starts, self.model.sample.span(horizon), which)

    def _other_game(self, game: BaseGame | None, markets: pd.DataFrame | None) -> BaseGame | None:
        if markets is None:
            return game
        if game is not None:
            raise ValueError("Give markets= or game=, not both: build the new game on the new markets.")
        return self.model.game.with_markets(markets)

    @property
    def hazards(self) -> pd.DataFrame:
        """The rate of each (player, action) in each state, such as entry and exit, under `equilibrium`.

        Hidden columns are averaged over, by the posterior. ``equilibrium.hazards`` keeps them apart.
        """
        return self._averaged(self.equilibrium.move_hazards)

    def expected_durations(self) -> pd.DataFrame:
        """Find the expected time, from each state, until each player next moves under `equilibrium`."""
        return self.equilibrium.expected_durations()

    def fit_table(self, by: Column = None) -> pd.DataFrame:
        """Count each state variable's rises and falls, observed and fitted.

        For a firm's column these are its entries and exits. The fitted counts are those that
        `equilibrium` expects from the observed states and gaps. Hidden and sampled columns are left out, and
        where cells are blank the observed counts are expectations given each market's rows.

        Parameters
        ----------
        by : str, optional
            A column to split the counts by, or "year". A state variable is read before the change, and
            the time after it. Spells of event data are cut at whole years, or whole units of time.

        Returns
        -------
        DataFrame
        """
        return fit_table(self.model.likelihood, self.estimate.params, self.equilibrium, by)

    def counterfactual(
        self,
        params: Change | None = None,
        game: BaseGame | None = None,
        statistics: Statistics | None = None,
        alpha: float = 0.05,
        markets: pd.DataFrame | None = None,
    ) -> Counterfactual:
        """Change parameters or the game, and follow the fitted equilibrium to the new one.

        Parameters
        ----------
        params : mapping, Series or callable, optional
            New values, taken as known; the rest stay at their estimates. To keep a changed
            parameter's estimation error, give a function from the estimates to the new values, as in
            ``lambda p: {"EC": 0.8 * p["EC"]}``.
        game : Game, optional
            A new game. Its parameters take the estimates of the same name, or come from `params`.
        statistics : mapping, optional
            By name, expressions in the state's columns or functions of the state table, whose means are
            compared. The default is each column, and the number of active firms.
        alpha : float, default 0.05
            One less the intervals' coverage.
        markets : DataFrame, optional
            New covariates. Markets and columns that it leaves out stay as they are.

        Returns
        -------
        Counterfactual
        """
        game = self._other_game(game, markets)
        if markets is not None and game is not None:
            _warn_of_new_markets(self.model.game, game)
        return Counterfactual(self.equilibrium, self.estimate, self.model.observations, params, game, statistics, alpha)

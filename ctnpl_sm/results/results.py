"""The results of a fit."""

import dataclasses
import os
from collections.abc import Sequence
from functools import cached_property
from typing import IO

import numpy as np
import pandas as pd
from scipy import stats

from ctnpl_sm._runtime import progress_line
from ctnpl_sm._typing import Column, Seed, Span
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.fixed_point import find_fixed_point
from ctnpl_sm.equilibrium.homotopy import carry_index
from ctnpl_sm.equilibrium.solving import as_equilibrium
from ctnpl_sm.estimation.bootstrap import draw_estimates
from ctnpl_sm.estimation.covariance import NPLJacobian
from ctnpl_sm.estimation.fit_test import score_test
from ctnpl_sm.exceptions import ConvergenceWarning, check_count, check_option, warn
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.meaning import check_meanings
from ctnpl_sm.results import prediction, saving, summary
from ctnpl_sm.results.bootstrap import BootstrapResults
from ctnpl_sm.results.comparison import (
    BootstrapTest,
    ChiSquareTest,
    VuongTest,
    bootstrap_ratio,
    likelihood_ratio,
    vuong,
)
from ctnpl_sm.results.counterfactual import Change, Counterfactual
from ctnpl_sm.results.goodness import fit_table
from ctnpl_sm.results.hidden import HiddenResults
from ctnpl_sm.results.render import Summary, Summary2
from ctnpl_sm.results.starts import starting_states
from ctnpl_sm.results.statistics import Statistics

_TITLE = "Dynamic Discrete Choice Results"


class Results(HiddenResults):
    """The results of `NPL.fit`, `MLE.fit` or a model's own `fit`.

    They are statsmodels results, with labelled `params`, `bse` and `cov_params()`.

    Attributes
    ----------
    model : SnapshotModel, EventModel or DiscreteTimeModel
        At the final beliefs, so that ``model.loglike(params)`` is `llf`.
    nobs : int
        The number of transitions, or of spells.
    converged : bool
        For a fixed number of steps, whether every step reached its maximum.
    n_iterations : int
    history : DataFrame
        By iteration: the parameters, llf, and the largest change in a choice probability.
    fixed_points : DataFrame
        The distinct NPL fixed points found, best first, with the number of starts that led to each.
    notes : list of str
        The fit's warnings, which the summary repeats.
    ccp : DataFrame
    equilibrium : Equilibrium
    spectral_radius, npl_radius : float
    """

    @property
    def converged(self) -> bool:
        """Whether the fit reached what it was asked for."""
        return self.estimate.converged

    @property
    def n_iterations(self) -> int:
        """The number of rows in `history`."""
        return len(self.estimate.history)

    @property
    def history(self) -> pd.DataFrame:
        """The course of the iterations."""
        return self.estimate.history.copy()

    @property
    def fixed_points(self) -> pd.DataFrame:
        """The distinct fixed points found."""
        return self.estimate.fixed_points.copy()

    @property
    def notes(self) -> list[str]:
        """The fit's warnings."""
        return [*self.estimate.notes, *self.shape_notes]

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

    def _parts(self, alpha: float, xname: Sequence[str] | None) -> tuple[summary.Facts, pd.DataFrame, list[str]]:
        facts, notes = summary.describe(self.model.game, self.model.sample, self.estimate, self.aic, self.bic)
        table = pd.concat([self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)], axis=1)
        notes, letter = notes + self._hidden_notes() + self.shape_notes, "t" if self.use_t else "z"
        table.columns = ["coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        if xname is not None:
            if len(xname) != len(table):
                raise ValueError(f"xname needs {len(table)} names, one for each parameter, not {len(xname)}.")
            table.index = [str(name) for name in xname]
        return facts, table, notes

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarize the fit.

        Parameters
        ----------
        yname : str, optional
            What was modelled, to add to the title.
        xname : list of str, optional
            Names to show for the parameters.
        title : str, optional
        alpha : float, default 0.05
            One less the intervals' coverage.

        Returns
        -------
        Summary
            It prints as text, and has `as_latex`, `as_html` and `as_csv`.
        """
        facts, table, notes = self._parts(alpha, xname)
        cells = summary.coefficient_cells(table, self.estimate.free)
        return summary.build_summary(_heading(title, yname), facts, table.columns, table.index, cells, notes)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """Summarize the fit with DataFrames as tables. The arguments are those of `summary`."""
        facts, table, notes = self._parts(alpha, xname)
        table.columns = ["Coef.", "Std.Err.", *table.columns[2:]]
        if not self.estimate.free.all():
            notes.append(f"Fixed: {', '.join(table.index[~self.estimate.free])}.")
        return summary.build_summary2(_heading(title, yname), facts, table, notes, float_format)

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
        known = self.model.game.table.markets
        return self.model.game.with_markets(markets if known is None else known.updated(markets))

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
        `equilibrium` expects from the observed states and gaps.

        Parameters
        ----------
        by : str, optional
            A column to split the counts by, or "year". A state variable is read before the change, and
            the time after it. Spells of event data are cut at whole years, or whole units of time.

        Returns
        -------
        DataFrame
        """
        seen = self.model.likelihood.completed(self.estimate.params, self.equilibrium.response.beliefs)
        return fit_table(seen, self.equilibrium, by)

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
        return Counterfactual(self.equilibrium, self.estimate, self.model.observations, params, game, statistics, alpha)

    def bootstrap(
        self, n: int = 200, seed: Seed = None, n_jobs: int | None = None, kind: str = "market", progress: bool = True
    ) -> BootstrapResults:
        """Repeat the whole fit on resampled data, starting each time from these estimates.

        Parameters
        ----------
        n : int, default 200
        seed : int or Generator, optional
            The draws depend on it alone, and not on `n_jobs`.
        n_jobs : int, optional
            As in joblib, whose `parallel_config` can also send the draws to a Dask cluster.
        kind : {"market", "parametric"}
            Resample whole markets (whole clusters, if the fit was clustered); or simulate the fitted
            equilibrium from the observed first states, which also serves one long market.
        progress : bool, default True

        Returns
        -------
        BootstrapResults
        """
        check_count("n", n, least=2)
        check_option("kind", kind, ("market", "parametric"))
        likelihood = self.model.likelihood
        if not self.converged:
            raise ValueError("The fit did not converge, so there is no estimate to bootstrap. See results.notes.")
        source = self.equilibrium if kind == "parametric" else None
        return BootstrapResults.collect(
            self.params, draw_estimates(likelihood, self.estimate, source, n, seed, n_jobs, progress), kind
        )

    def compare_lr_test(self, restricted: "Results") -> ChiSquareTest:
        """Test a nested fit to the same data by the likelihood ratio.

        Parameters
        ----------
        restricted : Results
            A fit with fewer free parameters, whose model is a special case of this one.

        Returns
        -------
        statistic, pvalue : float
        df : int
        """
        return likelihood_ratio(self, restricted)

    def compare_bootstrap_test(
        self, restricted: "Results", n: int = 99, seed: Seed = None, n_jobs: int | None = None, progress: bool = True
    ) -> BootstrapTest:
        """Test a fit with fewer hidden types, by the likelihood ratio's distribution in samples drawn from it.

        Parameters
        ----------
        restricted : Results
            A fit to the same panel by the same estimator, with fewer types or none.
        n : int, default 99
            The number of samples. Both models are fitted to each, with a full search for the types.
        seed, n_jobs, progress
            As for `bootstrap`.

        Returns
        -------
        statistic, pvalue : float
        draws : ndarray
            The statistic in each sample whose restricted fit converged.
        """
        check_count("n", n)
        return bootstrap_ratio(self, restricted, restricted.equilibrium, n, seed, n_jobs, progress)

    def compare_vuong(self, other: "Results", correction: str | None = None) -> VuongTest:
        """Test which of two fits, neither nested in the other, is closer to the data.

        Nature's terms count on both sides, so a continuous-time fit to snapshots can be compared with
        a discrete-time fit to the same panel.

        Parameters
        ----------
        other : Results
        correction : {None, "aic", "bic"}
            A penalty for the number of parameters.

        Returns
        -------
        statistic, pvalue : float
            A standard normal z, positive in favour of this fit, and its two-sided p-value.
        """
        return vuong(self, other, correction)

    def fit_test(self, seed: Seed = 0) -> ChiSquareTest:
        """Test the fitted game against unrestricted choice probabilities.

        It is a score test. Moves that are expected fewer than ten times are pooled with those of the
        same player and action whose probability is nearest, and there are at most about 200 pools.

        Parameters
        ----------
        seed : int or Generator, default 0
            For the simulation that gives the scores' variance.

        Returns
        -------
        statistic, pvalue : float
        df : int
        """
        if not self.converged:
            raise ValueError("The fit did not converge, so there is no estimate to test. See results.notes.")
        with progress_line("fit_test"):
            statistic, df = score_test(
                self.model.likelihood, self.estimate, self.equilibrium, np.random.default_rng(seed)
            )
        if not df:
            raise ValueError(
                "There is nothing to test: the game has as many parameters as the data have pools of moves."
            )
        return ChiSquareTest(statistic, float(stats.chi2.sf(statistic, df)), df)

    def remove_data(self) -> None:
        """Drop the observations from these results. The model that was passed to the fit keeps them."""
        self.shape_notes = self.shape_notes  # these need the data
        if self.model.sample.hidden:
            self.share_values = self.share_values
        for held in self._HELD:
            self.__dict__.pop(held, None)
        self.model, self.endog, self._cache = self.model.without_data(), None, {}
        self.estimate = dataclasses.replace(self.estimate, clusters=None)

    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Save the results as plain arrays and names, which every later version can open.

        Parameters
        ----------
        fname : path or binary file
            A path is replaced only once the new file is whole.
        remove_data : bool, default False
            Leave the observations out of the file. These results keep them.
        """
        model, keep = self.model, not remove_data and self.model.endog is not None
        panel = model.likelihood.panel if keep else None
        # The radius needs the data, so it is kept if it is known.
        radius, shares = vars(self).get("npl_radius"), self.share_values if model.sample.hidden else None
        saved = saving.Saved(model.game, model.sample, panel, self.estimate, radius, self.shape_notes, shares)
        saving.write(fname, saved)

    @classmethod
    def load(cls, fname: str | os.PathLike[str] | IO[bytes]) -> "Results":
        """Open saved results, as `ctnpl_sm.load` does."""
        from ctnpl_sm.models.loading import load  # results hold a model, and models make results

        return load(fname)


def _heading(title: str | None, yname: str | None) -> str:
    return (title or _TITLE) + ("" if yname is None else f": {yname}")

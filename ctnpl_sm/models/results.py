"""The results of a fit."""

import copy
import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import IO, Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModelResults, LikelihoodModelResults

from ctnpl_sm._runtime import progress_line
from ctnpl_sm._typing import Array, Column, Seed, Span, Time
from ctnpl_sm.builders import game_of
from ctnpl_sm.equilibrium import BaseEquilibrium, solver_of
from ctnpl_sm.estimation import (
    Estimate,
    Fit,
    NPLJacobian,
    Profiles,
    draw_estimates,
    fitted_equilibrium,
    resampling_kind,
    score_test,
    summarize_sample,
)
from ctnpl_sm.exceptions import (
    ConvergenceWarning,
    SpecificationError,
    check_count,
    check_option,
    listing,
    warn,
)
from ctnpl_sm.files import Saved, anonymous, read_results, restored, without_rows, write_results
from ctnpl_sm.forecasts import (
    Change,
    NewParams,
    Normalization,
    Policy,
    Request,
    Statistics,
    find_dependence,
    find_normalizations,
    forecast_of,
    predict,
)
from ctnpl_sm.games import BaseGame, Calendars, Forbidden, Owners, check_meanings, listed_calendars
from ctnpl_sm.models.base import PseudoModel
from ctnpl_sm.models.other_games import as_fitted, other_game, warn_of_new_markets
from ctnpl_sm.models.study import FitAndChange
from ctnpl_sm.results import (
    BootstrapResults,
    BootstrapTest,
    ChiSquareTest,
    Counterfactual,
    Money,
    Summary,
    Summary2,
    VuongTest,
    bootstrap_ratio,
    fit_table,
    hidden,
    likelihood_ratio,
    natures_part,
    payoffs_in_money,
    summary,
    vuong,
    wald,
)

Columns: TypeAlias = str | int | Sequence[str | int]


def _stock_covariance(name: str) -> property:
    def refuse(self: object) -> NoReturn:
        raise NotImplementedError(
            f"{name} would treat the choice probabilities as known, which misstates a game's errors. Use bse and "
            "cov_params(), and choose the formula with fit(cov_type=...)."
        )

    return property(refuse, doc="Not available: it ignores the error in the choice probabilities.")


class Results(GenericLikelihoodModelResults):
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

    model: PseudoModel

    def __init__(self, model: PseudoModel, estimate: Estimate) -> None:
        model = model.with_index(estimate.beliefs)
        self.estimate, self._names = estimate, model.param_names
        params = self._labelled(estimate.params)
        cov = pd.DataFrame(estimate.cov, params.index.copy(), params.index.copy(), copy=True)
        if (time := (model.game.clock.unit, model.game.about.year)) != ("year", 1.0):
            params.attrs["time"] = time  # so that solve reads a game in the same unit
        LikelihoodModelResults.__init__(self, model, params, cov)
        self.endog, self.exog, self.nobs = model.endog, None, model.sample.nobs
        self.df_model, self.df_resid = estimate.df_model, self.nobs - estimate.df_model
        self.cov_type, self.cov_kwds = estimate.cov_type, {"description": estimate.cov_label}
        self.mle_retvals: dict[str, Any] = {"converged": estimate.converged, "iterations": len(estimate.history)}
        settings = estimate.settings
        self.mle_settings = {"optimizer": settings.method, "maxiter": settings.maxiter, "cov_type": estimate.cov_type}
        self._cache: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_profiles"}

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, self._names, copy=True)

    @property
    def as_fit(self) -> Fit:
        """The estimate and its observations, for the functions behind these methods."""
        return Fit(self.model.observations, self.estimate)

    # Estimates

    @property
    def llf(self) -> float:
        """The log likelihood: a sum over observations, given each market's first state."""
        return self.estimate.llf

    @property
    def llf_players(self) -> float:
        """The log likelihood without nature's terms, as papers report it. It needs the data.

        From snapshots, it is that of the other columns given those that only nature moves.
        """
        self.estimate.require_plain("llf_players")
        nature = natures_part(self.model.likelihood, self.estimate.params, self.as_fit.choices)
        return self.llf - nature * (self.model.sample.weight_scale or 1.0)

    @property
    def use_t(self) -> bool:
        """Whether intervals use Student's t, as they do only with few clusters."""
        return self.estimate.df is not None

    @use_t.setter
    def use_t(self, value: bool) -> None:
        if value and not self.use_t:
            raise NotImplementedError("The estimates are asymptotically normal, so there are no t-based intervals.")

    @property
    def df_modelwc(self) -> int:
        """The number of parameters estimated."""
        return self.df_model

    @property
    def bse(self) -> pd.Series:
        """The standard errors. That of a fixed parameter is 0, or what ``fixed_cov=`` gave it."""
        return self._labelled(np.sqrt(np.diag(self.estimate.cov)))

    @property
    def approximation_error(self) -> pd.Series:
        """How far each estimate may be from the exact one, in standard errors; 0 unless the game is `approximate`."""
        errors = self.estimate.approximation_error
        return self._labelled(np.zeros(len(self._names)) if errors is None else errors)

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics: signed roots of the likelihood ratio where intervals are profiles; NaN if fixed."""
        return self._labelled(self.estimate.z_statistics())

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the z statistics. One is below alpha just where `conf_int` leaves out 0."""
        return self._labelled(self.estimate.pvalue(self.tvalues.abs()))

    @property
    def _deviance(self) -> float:
        """Minus twice the log likelihood, with any sampling weights scaled to a mean of 1."""
        return -2 * self.llf / (self.model.sample.weight_scale or 1.0)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._deviance + 2 * self.df_model

    @property
    def bic(self) -> float:
        """The Bayesian information criterion; with hidden columns, it is `bic_markets`."""
        return float(self._deviance + np.log(self.model.sample.size_for_bic) * self.df_model)

    @property
    def bic_markets(self) -> float:
        """The same with markets as the sample's size, for choosing the number of types."""
        return float(self._deviance + np.log(self.model.sample.n_markets) * self.df_model)

    def _positions(self, columns: Columns) -> list[int]:
        wanted = np.atleast_1d(np.array(columns, dtype=object)).tolist()
        if unknown := [name for name in wanted if isinstance(name, str) and name not in self._names]:
            raise KeyError(f"No parameter {listing(unknown)}; the parameters are {listing(self._names, 40)}.")
        return [self._names.index(name) if isinstance(name, str) else int(name) for name in wanted]

    @property
    def _plain(self) -> LikelihoodModelResults:
        """The same estimates as bare arrays, which statsmodels' own tests expect."""
        plain = LikelihoodModelResults(self.model, self.estimate.params, self.estimate.cov, use_t=self.use_t)
        plain.df_resid = self.estimate.df or self.df_resid
        return plain

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        """Give the covariance of the estimates, or of linear combinations of them.

        Parameters
        ----------
        r_matrix, scale, cov_p, other
            As in statsmodels.
        column : str, int or list, optional
            One parameter or several, by name or position.

        Returns
        -------
        DataFrame, ndarray or float
        """
        if r_matrix is not None or other is not None:
            return self._plain.cov_params(r_matrix, column, scale, cov_p, other)
        cov = pd.DataFrame(np.array(self._plain.cov_params(scale=scale, cov_p=cov_p)), self._names, self._names)
        if column is None:
            return cov
        chosen = cov.iloc[self._positions(column), self._positions(column)]
        return chosen if np.ndim(column) else float(chosen.iloc[0, 0])

    @cached_property
    def _profiles(self) -> Profiles:
        self.estimate.require_plain("A profile")
        return Profiles.of_estimate(self.model.likelihood, self.estimate)

    def conf_int(self, alpha: float = 0.05, cols: Columns | None = None, method: str = "summary") -> pd.DataFrame:
        """Give confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
        cols : list, optional
            The parameters wanted, by name or position.
        method : {"summary", "wald", "profile"}
            "summary" gives what `summary` prints: the profile likelihood's interval where the fit found Wald's to be
            poor, and otherwise Wald's. "wald" is always the estimate plus and minus so many standard errors.
            "profile" is always the values that a likelihood-ratio test does not reject, found by a thorough search.
            Those come from the full likelihood, whatever the estimator, and can reach 0 or infinity.

        Returns
        -------
        DataFrame
            The lower limits in column 0, and the upper in column 1.
        """
        check_option("method", method, ("wald", "profile", "summary"))
        estimate = self.estimate
        limits = estimate.wald_intervals(alpha) if method == "wald" else estimate.intervals(alpha)
        chosen = list(range(len(limits))) if cols is None else self._positions(cols)
        # The fit's own profiles reach only as far as a 99% interval.
        can_walk = self.model.endog is not None and np.isfinite(estimate.cov).all()
        with progress_line("profile"):
            for number in chosen:
                if estimate.free[number] and (method == "profile" or (can_walk and np.isnan(limits[number]).any())):
                    low, high = self._profiles.interval(number, estimate.critical_value(alpha))
                    centre = estimate.params[number] if estimate.converged else np.nan
                    limits[number] = min(low, centre), max(high, centre)
        return pd.DataFrame(limits[chosen], [self._names[number] for number in chosen])

    def profile(self, name: str, values: Sequence[float] | None = None) -> pd.DataFrame:
        """Maximise the full likelihood with one parameter held at each of some values; `plots.profile` draws it.

        Parameters
        ----------
        name : str
        values : sequence of float, optional
            The default is 15 values that span the 99% interval.

        Returns
        -------
        DataFrame
            By value: llf, the likelihood-ratio statistic lr, and its pvalue.
        """
        (number,) = self._positions(name)
        if not self.estimate.free[number]:
            raise ValueError(f"{name!r} was fixed in this fit; profile a fit in which it is free.")
        with progress_line("profile"):
            grid, llf, ratio = self._profiles.table(number, values, self.estimate.critical_value(0.01))
        llf, pvalue = llf * (self.model.sample.weight_scale or 1.0), self.estimate.pvalue(np.sqrt(ratio))
        return pd.DataFrame({"llf": llf, "lr": ratio, "pvalue": pvalue}, pd.Index(grid, name=name))

    # Tests

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one at a time, as in statsmodels: ``t_test("FC1 = FC2")``."""
        return wald.t_test(self._plain, self.estimate, self._names, r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear hypotheses jointly, as in statsmodels: ``wald_test("RS = 0, RN = 0")``."""
        constraint = wald.joint_constraint(self._plain, self.estimate, self._names, r_matrix, cov_p, invcov is None)
        test = self._plain.wald_test(constraint, cov_p, invcov, use_f, df_constraints, scalar)
        if cov_p is not None or invcov is not None:
            return test
        return wald.with_profiles(test, self.estimate, self._names, *constraint)

    def wald_test_terms(
        self, skip_single: bool = False, extra_constraints: Any = None, combine_terms: Any = None, scalar: bool = True
    ) -> Any:
        """Test each estimated parameter, and jointly those whose names contain each of `combine_terms`."""
        wald.require_errors(self.estimate, None)
        estimated = wald.estimated_part(self._plain, self.estimate, self._names)
        tests = estimated.wald_test_terms(skip_single, extra_constraints, combine_terms, scalar)
        return wald.terms_with_profiles(tests, self.estimate, self._names)

    def get_nlfun(self, fun: Callable[[pd.Series], float | pd.Series]) -> pd.DataFrame:
        """Estimate a smooth function of the parameters, with its error by the delta method.

        Parameters
        ----------
        fun : callable
            From the parameters, as a Series, to a number or a Series.

        Returns
        -------
        DataFrame
            With columns estimate and se.
        """
        return wald.function_of(self.params, self.estimate.cov, fun)

    def in_money(
        self, unit: str | Mapping[str, float], counterfactual: Counterfactual | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Give the payoffs' coefficients in money, or the firms' values under a counterfactual.

        Parameters
        ----------
        unit : str or mapping
            The coefficient of a term that is measured in money, such as revenue. Every payoff is divided by it. Or one
            coefficient with its known amount, as in ``{"EC": 250_000}``.
        counterfactual : Counterfactual, optional
            One that was made from these results. The table is then that of `Counterfactual.in_money`.
        alpha : float, default 0.05
            One less the coverage of the coefficients' intervals, which are by the delta method.

        Returns
        -------
        DataFrame
            With the columns estimate, se, lower and upper. A flow is an amount per unit of time. The column
            rests_on_scrap says whether the amount would differ under another scrap value, or a like payoff, that fits
            the data just as well.
        """
        if counterfactual is None:
            money = Money.read(unit, self.model.game, self.estimate)
            return payoffs_in_money(self.as_fit, money, self._normalizations, alpha)
        if not isinstance(counterfactual, Counterfactual) or counterfactual.estimate is not self.estimate:
            raise ValueError("counterfactual must come from these results' own counterfactual().")
        return counterfactual.in_money(unit)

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
        self.estimate.require_plain("fit_test")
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

    def _compared_with(self, other: "Results", test: str) -> tuple[Fit, Fit]:
        for results in (self, other):
            results.estimate.require_plain(test)
        return self.as_fit, other.as_fit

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
        return likelihood_ratio(*self._compared_with(restricted, "compare_lr_test"))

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
        return vuong(*self._compared_with(other, "compare_vuong"), correction)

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
        fits = self._compared_with(restricted, "compare_bootstrap_test")
        return bootstrap_ratio(*fits, restricted.equilibrium, n, seed, n_jobs, progress)

    def bootstrap(
        self, n: int = 200, seed: Seed = None, n_jobs: int | None = None, kind: str | None = None, progress: bool = True
    ) -> BootstrapResults:
        """Repeat the whole fit on resampled data, starting each time from these estimates.

        Parameters
        ----------
        n : int, default 200
        seed : int or Generator, optional
            The draws depend on it alone, and not on `n_jobs`.
        n_jobs : int, optional
            As in joblib, whose `parallel_config` can also send the draws to a Dask cluster.
        kind : {"market", "parametric"}, optional
            Resample whole markets (whole clusters, if the fit was clustered); or simulate the fitted
            equilibrium from the observed first states, which also serves one long market. The default is
            "market", unless there are fewer than 20 markets.
        progress : bool, default True

        Returns
        -------
        BootstrapResults
        """
        check_count("n", n, least=2)
        likelihood = self.model.likelihood
        if not self.converged:
            raise ValueError("The fit did not converge, so there is no estimate to bootstrap. See results.notes.")
        kind = resampling_kind(likelihood, self.estimate, kind)
        source = self.equilibrium if kind == "parametric" else None
        draws = draw_estimates(likelihood, self.estimate, source, n, seed, n_jobs, progress)
        return BootstrapResults.collect(self.params, [x if isinstance(x, str) else x.params for x in draws], kind)

    # Hidden columns

    @property
    def posterior(self) -> pd.DataFrame:
        """Each hidden level's chance, given a market's whole history: by market, or by row if it can change."""
        return hidden.posterior_table(self.as_fit)

    @property
    def type_shares(self) -> pd.DataFrame:
        """The mean of `posterior`, and its standard error, for each level of the hidden columns."""
        return hidden.share_table(self.as_fit)

    # The search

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
        return list(self.estimate.notes)

    # The fitted game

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
        if not self.converged:
            warn("The fit did not converge, so this equilibrium is not an estimate.", ConvergenceWarning)
        with progress_line("equilibrium"):
            return fitted_equilibrium(self.as_fit)

    @property
    def spectral_radius(self) -> float:
        """r(Ψ_σ) at `equilibrium`, computed when first asked for."""
        return self.equilibrium.spectral_radius

    @cached_property
    def npl_radius(self) -> float:
        """r(M Ψ_σ) of Proposition 5: plain NPL iteration converges to this fit only if it is below 1."""
        self.estimate.require_plain("npl_radius")
        point = self.model.point(self.estimate.params, self.estimate.free)
        return NPLJacobian(point, observed=False).radius()

    def predict(
        self,
        exog: pd.DataFrame | None = None,
        horizon: Span | Time = 1.0,
        which: str = "mean",
        markets: pd.DataFrame | None = None,
        game: BaseGame | None = None,
    ) -> pd.DataFrame:
        """Predict the state a time `horizon` after each of some rows, under `equilibrium`.

        Parameters
        ----------
        exog : DataFrame, optional
            Rows with the state's columns, the market if the game has `markets=`, and the time if it has a calendar.
            The default is each market's last row.
        horizon : float, Timedelta or date, default 1.0
            How far ahead: a number in the rates' unit (in discrete time, of periods), or a duration. Or the date to
            predict for, if the sample's times are dates or years; a number that is a year near them is such a date.
        which : {"mean", "prob"}
            The expected value of each state variable and of each outcome, or the probability of each state. A firm's
            outcome is the one expected if it is then active.
        markets : DataFrame, optional
            Covariates of new markets, or new values for old ones, whose equilibria are then solved.
        game : Game, optional
            In place of `markets`, the same game built on them, as results from a file need.

        Returns
        -------
        DataFrame
            With the rows' index. With `approximate` or a network, the means are simulated, and
            ``attrs["monte_carlo_se"]`` gives the error of one row's, by variable.
        """
        equilibrium = self.equilibrium
        if (game := other_game(self.as_fit, game, markets)) is not None:
            check_meanings(self.model.game, game)
            params = game.param_vector(equilibrium.params.filter(game.param_names))
            equilibrium = solver_of(game).solve_near(params, equilibrium)
        fit = self.as_fit
        return predict(
            equilibrium, fit.observations, exog, fit.estimate.params, fit.choices, horizon=horizon, which=which
        )

    @property
    def hazards(self) -> pd.DataFrame:
        """The rate of each (player, action) in each state, such as entry and exit, under `equilibrium`.

        Hidden columns are averaged over, by the posterior. ``equilibrium.hazards`` keeps them apart.
        """
        return hidden.averaged(self.as_fit, self.equilibrium.move_hazards)

    def expected_durations(self) -> pd.DataFrame:
        """Find the expected time, from each state, until each player next moves under `equilibrium`."""
        return self.equilibrium.expected_durations()

    def fit_table(self, by: Column = None) -> pd.DataFrame:
        """Count each state variable's rises and falls, observed and fitted.

        For a firm's column these are its entries and exits. The fitted counts are those that
        `equilibrium` expects from the observed states and gaps. Hidden and sampled columns are left out, and
        where cells are blank the observed counts are expectations given each market's rows.

        Each column of a measured outcome has a row "mean", with the mean of its values and of their fitted values.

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
        params: NewParams | None = None,
        game: BaseGame | None = None,
        statistics: Statistics | None = None,
        alpha: float = 0.05,
        markets: pd.DataFrame | None = None,
        calendar: Calendars = None,
        start: Time | Span | None = None,
        until: Time | Span | None = None,
        known: Time | Span | None = None,
        forbid: Forbidden | None = None,
        owners: Owners | None = None,
        feedback: bool = True,
    ) -> Counterfactual:
        """Change parameters, owners or the game, or forbid moves, and follow the fitted equilibrium to the new one.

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
            compared; or a `Count` of moves. The default is each column, and the number of active firms.
        alpha : float, default 0.05
            One less the intervals' coverage.
        markets : DataFrame, optional
            New covariates. Markets and columns that it leaves out stay as they are.
        calendar : Calendar or list of Calendar, optional
            Other paths for some of the calendars' variables or the covariates, in the past or the future. The fitted
            paths hold until its first row, and in the markets that it leaves out. Its unit and its `known` are the
            fit's, unless it gives its own. Paths then start from the sample's first rows.
        start, until : number, date or Timedelta, optional
            When `params`, `forbid` and `owners` start to hold, and cease to: by default at the sample's end, and
            never. Each is a date, or the time since the sample's last rows.
        known : number, date, Timedelta, "always" or "never", optional
            When firms learn both dates, as for a `Calendar`. The default is `start`.
        forbid : str, list or mapping, optional
            Actions that are no longer allowed; or for each, the condition under which it is not, as in
            ``{"entry": "(player == 'a') & (size < 3)"}``. Like a payoff, a condition sees the state before the move,
            the covariates, `player` and the features. It may also be a function of ``(states, player)``.
        owners : mapping or DataFrame, optional
            New owners of some firms, as in ``{"b": "bc", "c": "bc"}``, or a table of weights, as for `Game`. The other
            firms keep theirs. Every outlet stays where it is, under its firm's name.
        feedback : bool, default True
            With ``network=``, False lets each market's neighbours move as they do without the change. The difference
            from the default is the part of the effect that spreads from market to market.

        Returns
        -------
        Counterfactual
        """
        game = other_game(self.as_fit, game, markets)
        if markets is not None and game is not None:
            warn_of_new_markets(self.model.game, game)
        if calendar is not None:
            if game is not None and markets is None:
                raise ValueError("Give calendar= or game=, not both: build the new game with the new calendar.")
            sampled = None if self.model.endog is None else self.model.likelihood.panel.traits.labels
            game = (game or self.model.game).with_calendars(
                listed_calendars(calendar), self.model.sample.clock, sampled
            )
        # A sensitivity analysis repeats the request later, when the user may have edited these mappings.
        policy = Policy(start, until, known)
        request = Request(params, game, copy.copy(forbid), copy.copy(owners), policy, alpha, feedback)
        study = FitAndChange(self.model, self.as_fit, self.equilibrium, request, copy.copy(statistics))
        forecast = forecast_of(Change(self.as_fit, self.equilibrium, request), statistics)
        return Counterfactual(forecast, find_dependence(forecast, self._normalizations, statistics), study)

    @cached_property
    def _normalizations(self) -> list[Normalization]:
        return find_normalizations(self.equilibrium, self.estimate.free)

    # Output

    def _figures(self, alpha: float) -> summary.Figures:
        return summary.Figures(self.aic, self.bic, self.conf_int(alpha).to_numpy())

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
        return summary.of_fit(self.as_fit, self._figures(alpha), yname, xname, title, alpha)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """Summarize the fit with DataFrames as tables. The arguments are those of `summary`."""
        return summary.of_fit2(self.as_fit, self._figures(alpha), yname, xname, title, alpha, float_format)

    def remove_data(self) -> None:
        """Drop the observations from these results. The model that was passed to the fit keeps them."""
        fit = without_rows(self.as_fit)
        self.estimate = fit.estimate
        self.model = PseudoModel.from_parts(fit.game, fit.sample, None).with_index(fit.estimate.beliefs)
        self.endog, self._cache = None, {}
        for name in ("_profiles", "_normalizations", "equilibrium"):
            self.__dict__.pop(name, None)

    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Save the results as plain arrays and names, which every later version can open.

        Parameters
        ----------
        fname : path or binary file
            A path is replaced only if it holds saved results, and only once the new file is whole.
        remove_data : bool, default False
            Leave out the observations, the markets' ids and the covariates that the game does not use. These results
            keep them. The manual's page on saving says what a file without them can still do.
        """
        fit = self.as_fit
        if remove_data or not fit.has_data:
            fit = anonymous(without_rows(fit))
        panel = fit.likelihood.panel if fit.has_data else None
        radius = vars(self).get("npl_radius")  # It needs the data, so it is kept if it is known.
        write_results(fname, Saved(fit.game, fit.sample, panel, fit.estimate, radius))

    @classmethod
    def load(cls, fname: str | os.PathLike[str] | IO[bytes]) -> "Results":
        """Open saved results, as `ctnpl_sm.load` does."""
        return load(fname)

    # What statsmodels offers and a game has no use for

    covjac, covjhj = _stock_covariance("covjac"), _stock_covariance("covjhj")
    bsejac, bsejhj = _stock_covariance("bsejac"), _stock_covariance("bsejhj")

    def t_test_pairwise(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: a game has no single formula whose terms could be compared."""
        raise NotImplementedError(
            "t_test_pairwise needs one regression formula, and a game has several payoffs. Name the "
            "comparisons instead, as in t_test('FC1 = FC2, FC1 = FC3')."
        )

    def get_prediction(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: a game has no linear predictor."""
        raise NotImplementedError(
            "get_prediction needs a linear predictor, and a game has none. Use predict for point predictions, "
            "and counterfactual(params={}).paths(times, initial) for predictions with standard errors."
        )


def load(fname: str | os.PathLike[str] | IO[bytes], game: BaseGame | None = None) -> Results:
    """Open results that `Results.save` wrote, in this version or any earlier one.

    The file holds only arrays and names, so opening it runs no code.

    Parameters
    ----------
    fname : path or binary file
    game : Game, optional
        The game that was fitted, built again. It restores what needs the game's code: other markets or calendars,
        and with `approximate`, predictions, simulations and counterfactuals. It also restores ids that were removed.

    Returns
    -------
    Results
    """
    saved, sample, panel, estimate, npl_radius = read_results(fname, game_of)
    if game is not None and not isinstance(game, BaseGame):
        raise SpecificationError(f"game= must be the game that was saved, not {type(game).__name__}.")
    game = saved if game is None else restored(saved, as_fitted(game, saved, sample.clock))
    model = PseudoModel.from_parts(game, sample, panel).with_index(estimate.beliefs)
    if panel is not None and estimate.sample.exposure is None:  # an older file kept less, but has the rows
        point = model.point(estimate.params, estimate.free)
        has_errors = bool(np.isfinite(estimate.cov).all())
        estimate = dataclasses.replace(estimate, sample=summarize_sample(point, estimate.clusters, has_errors))
    results = Results(model, estimate)
    if npl_radius is not None:
        results.npl_radius = npl_radius
    return results

"""The results of a fit."""

import dataclasses
import os
from collections.abc import Sequence
from typing import IO

import numpy as np
import pandas as pd
from scipy import stats

from ctnpl_sm._runtime import progress_line
from ctnpl_sm._typing import Seed
from ctnpl_sm.estimation.bootstrap import draw_estimates
from ctnpl_sm.estimation.fit_test import score_test
from ctnpl_sm.exceptions import check_count, check_option
from ctnpl_sm.results import saving, summary
from ctnpl_sm.results.bootstrap import BootstrapResults
from ctnpl_sm.results.comparison import (
    BootstrapTest,
    ChiSquareTest,
    VuongTest,
    bootstrap_ratio,
    likelihood_ratio,
    vuong,
)
from ctnpl_sm.results.fitted import FittedResults
from ctnpl_sm.results.render import Summary, Summary2

_TITLE = "Dynamic Discrete Choice Results"


class Results(FittedResults):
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

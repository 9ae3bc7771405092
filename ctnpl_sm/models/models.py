"""The three models: of snapshots, of events, and of simultaneous choices."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Column, Groups, Key, Params, Time
from ctnpl_sm.builders import Game
from ctnpl_sm.equilibrium import Beliefs, DiscreteTiming, Timing, timing_of
from ctnpl_sm.estimation import NPL_COVARIANCES, Settings
from ctnpl_sm.exceptions import SpecificationError, check_count, check_option, listing
from ctnpl_sm.games import EQUILIBRIUM, BaseGame, DiscreteTimeGame, with_equilibria
from ctnpl_sm.models.base import PseudoModel
from ctnpl_sm.models.fitting import fit_estimate
from ctnpl_sm.models.optimizers import METHODS, optimize
from ctnpl_sm.models.options import FixedCov, read_options
from ctnpl_sm.models.results import Results
from ctnpl_sm.panels import Layout, read_panel


class Model(PseudoModel):
    """A model that reads a user's table, and can be fitted."""

    timing_type: ClassVar[type[Timing]]

    def _read(self, data: pd.DataFrame, game: BaseGame, layout: Layout, ccp: Beliefs | None, equilibria: int) -> None:
        if not self.accepts(game):
            raise SpecificationError(
                f"{type(self).__name__}(data, game) needs a {self.timing_type.kind}, not {type(game).__name__}."
            )
        game = with_equilibria(game, equilibria)
        if equilibria > 1:
            hidden = [layout.hidden] if isinstance(layout.hidden, str) else list(layout.hidden or ())
            layout = dataclasses.replace(layout, hidden=[*hidden, EQUILIBRIUM])
        game, panel = read_panel(data, game, layout, self.scheme)
        PseudoModel.__init__(self, game, panel.sample, panel, ccp)

    @classmethod
    def accepts(cls, game: object) -> bool:
        """Tell whether a game has this model's timing."""
        return isinstance(game, BaseGame) and timing_of(game).kind == cls.timing_type.kind

    def fit(
        self,
        start_params: Params | None = None,
        method: str = "auto",
        *,
        cov_type: str = "sandwich",
        fixed: Mapping[str, float] | None = None,
        groups: Groups = None,
        cov_kwds: Mapping[str, Groups] | None = None,
        maxiter: int = 300,
        disp: bool = True,
        callback: Callable[[Array], object] | None = None,
        fixed_cov: FixedCov = None,
        **optimizer_options: Any,
    ) -> Results:
        """Maximise the pseudo likelihood once: the two-step estimator.

        Beliefs that were given are taken as known. Otherwise they are the logit first stage, whose
        error enters the covariance. Where that first stage is inconsistent, as it is if a move rate is estimated, the
        fit goes on to convergence and says so.

        Parameters
        ----------
        method : str, default "auto"
            "auto" is the package's own trust-region method. The others are statsmodels': "newton", "nm", "bfgs",
            "lbfgs", "powell", "cg", "ncg", "basinhopping" and "minimize". The package's method then goes on from where
            the optimizer stopped, so the estimates do not depend on that one's tolerances.
        start_params, cov_type, fixed, groups, cov_kwds, maxiter, disp, fixed_cov
            As for `NPL.fit`.
        callback : callable, optional
            Called with the parameters after each iteration of a statsmodels optimizer.
        **optimizer_options
            For that optimizer, as in statsmodels. It works in units of about a standard error.

        Returns
        -------
        Results
        """
        check_option("method", method, ("auto", *METHODS))
        check_option("cov_type", cov_type, NPL_COVARIANCES)
        check_count("maxiter", maxiter)
        settings = Settings("NPL", "logit" if self._given is None else "given", 1, "auto", int(maxiter), 1e-8)
        options = read_options(self.likelihood, fixed, start_params, cov_type, groups, cov_kwds, fixed_cov=fixed_cov)
        if method == "auto":
            if unused := [*optimizer_options, *["callback"] * (callback is not None)]:
                raise TypeError(
                    f"fit takes {listing(unused)} only for one of statsmodels' optimizers, named by method=."
                )
            return Results(*fit_estimate(self, settings, options, None, disp))
        optimized = optimize(self, settings, options, method, callback, optimizer_options)
        guess = optimized.params if np.isfinite(optimized.params).all() else options.guess
        results = Results(*fit_estimate(self, settings, dataclasses.replace(options, guess=guess), None, disp))
        results.mle_retvals = optimized.retvals | {
            "optimizer_converged": bool(optimized.retvals["converged"]),
            "converged": results.converged,
        }
        results.mle_settings = optimized.settings | {"cov_type": cov_type}
        return results


class SnapshotModel(Model):
    """The pseudo likelihood of a continuous-time game whose markets are seen at some instants.

    Panels may be unbalanced and gaps unequal, and several variables may change between two rows.

    Parameters
    ----------
    data : DataFrame
        A row for each market and time, in any order, with the state's columns. It is never changed.
    game : Game
    market, time : str
        Columns or index levels. ``market=None`` reads the data as one market.
    time_unit : str, optional
        The rates' unit, into which dates and periods are converted: "year", "quarter", "month", "week", "day",
        "hour", "minute" or "second". Numeric time is taken to be in it already. The default is the game's own
        unit, if it has one, and otherwise the year.
    missing : {"raise", "drop", "integrate"}
        "drop" leaves out each row with a missing value and bridges the longer gap. "integrate" sums
        over a blank cell, and uses the rest of its row. The summary counts both.
    ccp : DataFrame or Equilibrium, optional
        The beliefs. The default is a logit first stage.
    weights : str, optional
        A column of sampling weights, constant within a market.
    hidden : list of str, optional
        State columns that the firms see and the data lack. One with no jumps is a permanent type.
    initial : str, optional
        The hidden columns' distribution at a market's first row. The default is a logit, linear in
        that row's other columns and covariates; or give a formula for it, or "steady". Its
        coefficients follow the game's in the parameters.
    observed : mapping, optional
        Data columns that measure a function of the state, as in ``{"n": "a + b"}``. The columns that
        it uses may then be blank or absent.
    equilibria : int, default 1
        The number of equilibria of the game that like markets may play. With more than one, the state gains the hidden
        column "equilibrium", which numbers them from 1. The results' `type_shares` then gives each one's share, `ccp`
        its play, and `posterior` each market's chance of playing it.

    Raises
    ------
    DataError
        If the data cannot be a history of the game. The message names the market, time and column.

    Examples
    --------
    >>> import ctnpl_sm as ct
    >>> game, params = ct.catalog.five_firm(2)
    >>> panel = ct.solve(game, params).simulate_snapshots(400, 2, seed=0)
    >>> ct.SnapshotModel(panel, game).nobs
    400
    """

    scheme, timing_type = "snapshots", Timing

    def __init__(
        self,
        data: pd.DataFrame,
        game: Game,
        market: Key = "market",
        time: Key = "time",
        time_unit: str | None = None,
        missing: str = "raise",
        ccp: Beliefs | None = None,
        weights: Column = None,
        hidden: Sequence[str] = (),
        initial: str | None = None,
        observed: Mapping[str, str] | None = None,
        equilibria: int = 1,
    ) -> None:
        self._read(
            data, game, Layout(market, time, time_unit, missing, weights, hidden, initial, observed), ccp, equilibria
        )


class EventModel(Model):
    """The pseudo likelihood of a continuous-time game whose every change of state is seen.

    A row gives the state from that instant on. A row that changes nothing says that the market was
    still being watched, and so ends a censored spell if it comes last.

    Parameters
    ----------
    data, game, market, time, time_unit, ccp
        As for `SnapshotModel`.
    missing : {"raise"}
        An event history cannot be bridged, so a missing value is an error, unless its column is `sampled`.
    end : number, date or str, optional
        The time at which every history closes, or a column that gives it for each market. Without it
        or closing rows, a history ends at its last event. That is right only if each market was watched for a set
        number of events, so histories that seem to have been cut short otherwise are refused.
    weights : str, optional
        As for `SnapshotModel`.
    ties : {"raise", "any"}
        "any" takes several changes at one timestamp in every order, as if the time between them were
        too short to record. The summary counts such timestamps.
    hidden, initial, observed, equilibria
        As for `SnapshotModel`. Every change in an `observed` column is dated, unless it is `sampled`.
    sampled : list of str, optional
        Columns that change unseen, and are read only in the rows where they are filled in, as a yearly
        population is beside exact opening dates.

    Raises
    ------
    DataError
        If the data cannot be a history of the game. The message names the market, time and column.
    """

    scheme, timing_type = "events", Timing

    def __init__(
        self,
        data: pd.DataFrame,
        game: Game,
        market: Key = "market",
        time: Key = "time",
        time_unit: str | None = None,
        missing: str = "raise",
        ccp: Beliefs | None = None,
        end: Time | None = None,
        weights: Column = None,
        ties: str = "raise",
        hidden: Sequence[str] = (),
        initial: str | None = None,
        observed: Mapping[str, str] | None = None,
        sampled: Sequence[str] = (),
        equilibria: int = 1,
    ) -> None:
        if missing != "raise":
            raise ValueError(
                f"An event history cannot bridge a missing value, so missing={missing!r} has no meaning. Leave it out. "
                "If a column is only read now and then, name it in sampled=."
            )
        layout = Layout(market, time, time_unit, missing, weights, hidden, initial, observed, sampled, end, ties)
        self._read(data, game, layout, ccp, equilibria)


class DiscreteTimeModel(Model):
    """The pseudo likelihood of a simultaneous-move game in discrete time.

    A row holds a period's choices. They were made in the state that has nature's columns from that
    row, and the players' from the row before. The likelihood is that of the choices alone.

    Parameters
    ----------
    data, market, time, time_unit, ccp
        As for `SnapshotModel`. The shortest gap is one period.
    game : DiscreteTimeGame
    missing : {"raise", "drop", "integrate"}
        "drop" leaves out rows with a missing value, and the choices that follow a gap. The summary
        counts both. "integrate" sums over blank cells.
    lagged : mapping, optional
        For each player's column, the column that holds its value a period earlier. With it, each
        market's first row counts as a choice too.
    weights, hidden, initial, observed, equilibria
        As for `SnapshotModel`. Nature's steps count in the likelihood where a row hides them.
    """

    scheme, timing_type = "discrete time", DiscreteTiming

    def __init__(
        self,
        data: pd.DataFrame,
        game: DiscreteTimeGame,
        market: Key = "market",
        time: Key = "time",
        time_unit: str | None = None,
        missing: str = "raise",
        ccp: Beliefs | None = None,
        lagged: Mapping[str, Column] | None = None,
        weights: Column = None,
        hidden: Sequence[str] = (),
        initial: str | None = None,
        observed: Mapping[str, str] | None = None,
        equilibria: int = 1,
    ) -> None:
        layout = Layout(market, time, time_unit, missing, weights, hidden, initial, observed, lagged=lagged)
        self._read(data, game, layout, ccp, equilibria)

"""Change the parameters or the game, and compare the equilibria before and after."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array, Initial, Span
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.exceptions import (
    InferenceWarning,
    check_positive,
    warn,
)
from ctnpl_sm.results.paired import PairedEquilibria
from ctnpl_sm.results.render import Summary
from ctnpl_sm.results.statistics import Statistics, by_state, firm_values
from ctnpl_sm.results.summary import build_summary, number

_CONDITIONAL = (
    "Levels and their errors are conditional on the known rates, and on the sample's mix of markets: neither is "
    "treated as uncertain."
)
_SUMMARY_TIMES = (0, 1, 5, 10)


class Counterfactual(PairedEquilibria):
    """The fitted equilibrium beside the one that follows a change; see `Results.counterfactual`.

    Tables have the columns before, after and change; the standard error of each (se_before, se_after,
    se); and an interval for the change (lower, upper). The errors are by the delta method, and carry
    the estimation error through both equilibria.

    Attributes
    ----------
    before, after : Equilibrium
    continuous : bool
        Whether `after` was reached by following `before` without a break.
    reached : float
        The share of the change up to which it could be followed.
    steady_state : DataFrame
        The long-run mean of each statistic.
    caveat : str or None
        Why the steady state says little of the sample's markets, if it does. The summary and the plot
        then show paths from those markets.
    """

    def __repr__(self) -> str:
        return self.summary().as_text()

    @cached_property
    def _is_absorbing(self) -> bool:
        """Whether the players have stopped moving in the steady state, though they still move in the sample."""
        p, moves = self.before.game.primitives, self.before.move_hazards * self.before.game.primitives.move_firms
        rate = np.bincount(p.move_origin, moves * (p.move_edge >= 0), p.n_states)
        return bool(
            self._long_run(self.before) @ rate
            <= 1e-9 * (self._carry(self.estimate.state_shares, self.before.game) @ rate)
        )

    @cached_property
    def caveat(self) -> str | None:
        """Why the steady state says little of the sample's markets; None if it is near them."""
        if self._is_absorbing:
            return (
                "The steady state is absorbing: every market ends where no firm moves again, whatever the parameters."
            )
        variables, shares = self._variables(self.before.game), self._carry(self.estimate.state_shares, self.before.game)
        now, then = shares @ variables, self._long_run(self.before) @ variables
        # One market's last state has no spread of its own, so the steady state's also counts.
        spread = np.sqrt(
            shares @ (variables - now) ** 2
            + self._long_run(self.before) @ (variables - then) ** 2 * 9 / self._sample.n_markets
        )
        if not (far := (then - now).abs() > spread + 1e-9).any():
            return None
        name = far.idxmax()
        return (
            f"The steady state is far from the sample: the mean of {name!r} is {then[name]:.3g} there, and "
            f"{now[name]:.3g} in the sample's last rows."
        )

    @cached_property
    def steady_state(self) -> pd.DataFrame:
        """The long-run mean of each statistic, before and after."""
        if self._is_absorbing:
            warn(f"{self.caveat} Use paths().", InferenceWarning)
        old, new = self._variables(self.before.game), self._variables(self._game)

        def both(before: BaseEquilibrium, after: BaseEquilibrium, params: Array) -> tuple[pd.Series, pd.Series]:
            shares = self._start(before, params)
            return self._long_run(before, shares) @ old, self._long_run(after, shares) @ new

        return self._table(both)

    def paths(self, times: Sequence[Span] | None = None, initial: Initial | str | None = None) -> pd.DataFrame:
        """Follow the statistics' means over time, with and without an unannounced change at time 0.

        Parameters
        ----------
        times : sequence of float or Timedelta, optional
            The default is 0, 1, ..., 20.
        initial : mapping, DataFrame, Series, "sample" or "steady", optional
            Where markets start: a state, a row for each market, weights by state, the sample's last
            rows, or the steady state before the change. That is the default, unless it is absorbing.

        Returns
        -------
        DataFrame
            By statistic and time.
        """
        spans = range(21) if times is None else times if isinstance(times, Iterable) else [times]
        when = np.unique([float(self._sample.span(span)) for span in spans])
        if not len(when) or not 0 <= when[0] <= when[-1] < np.inf:
            raise ValueError("times must hold one or more finite times, none negative.")

        def path(equilibrium: BaseEquilibrium, start: Array, _: Array) -> pd.Series:
            columns = self._variables(equilibrium.game)
            means = equilibrium.means_over_time(start, columns.to_numpy(), when)
            return pd.Series(
                means.T.ravel(), pd.MultiIndex.from_product([columns.columns, when], names=["statistic", "time"])
            )

        return self._from(("sample" if self._is_absorbing else "steady") if initial is None else initial, path)

    def values(self, initial: Initial | str = "sample") -> pd.DataFrame:
        """Compare the firms' values at the moment of an unannounced change.

        Values count the shocks that a firm will receive, and are in the shocks' units.

        Parameters
        ----------
        initial : mapping, DataFrame, Series, "sample" or "steady", default "sample"
            Where markets start, as for `paths`.

        Returns
        -------
        DataFrame
            The mean value of one firm, by player; and "all firms", the mean total in a market.
        """
        return self._from(initial, lambda equilibrium, start, _: firm_values(equilibrium, start))

    def discounted(
        self, flows: Statistics, initial: Initial | str = "sample", discount_rate: float | None = None
    ) -> pd.DataFrame:
        """Compare the expected discounted totals of some flows in a market, such as consumer surplus.

        Parameters
        ----------
        flows : mapping
            By name, an expression in the state's columns or a function of the state table: an amount per
            unit of time.
        initial : mapping, DataFrame, Series, "sample" or "steady", default "sample"
            Where markets start, as for `paths`.
        discount_rate : float, optional
            The default is the firms' own in the fitted game. In discrete time, the factor is 1 / (1 + rate).

        Returns
        -------
        DataFrame
        """
        if discount_rate is not None:
            check_positive("discount_rate", discount_rate)
        elif np.ptp(self.before.game.primitives.discount_rates(self.before.theta)) > 0:
            raise ValueError("The players' discount rates differ, so give discount_rate=.")
        amounts = {id(game): by_state(game, flows, "flows") for game in (self.before.game, self._game)}

        def total(equilibrium: BaseEquilibrium, start: Array, fitted: Array) -> pd.Series:
            rate = discount_rate or float(self.before.game.primitives.discount_rates(fitted)[0])
            columns = amounts[id(equilibrium.game)]
            return pd.Series(start @ equilibrium.present_values(columns.to_numpy(), rate), columns.columns)

        return self._from(initial, total)

    def compare(self, statistic: Callable[[BaseEquilibrium], float | pd.Series]) -> pd.DataFrame:
        """Compare any smooth function of an equilibrium, such as `market_structure`.

        Parameters
        ----------
        statistic : callable
            From an equilibrium to a number or a Series.

        Returns
        -------
        DataFrame
        """
        return self._table(lambda before, after, _: (pd.Series(statistic(before)), pd.Series(statistic(after))))

    def summary(self) -> Summary:
        """Tabulate the steady states; or, if they say little of the sample's markets, the paths from those."""
        title, lead, parts = "Counterfactual Steady State", [], []
        if self.caveat is not None:
            paths = self.paths(_SUMMARY_TIMES, "sample")
            parts = [paths.set_axis([f"{name}, t = {time:g}" for name, time in paths.index])]
            title, lead = (
                "Counterfactual Paths",
                [f"{self.caveat} So the table follows the sample's markets from their last rows."],
            )
        if not self._is_absorbing:
            parts.append(self.steady_state.rename(lambda name: f"{name}, steady" if lead else name))
        table = pd.concat(parts)[["before", "after", "change", "se", "lower", "upper"]]
        facts = [
            ("States before:", f"{self.before.game.n_states:,}"),
            ("Path:", "continuous" if self.continuous else "broken"),
        ]
        facts += [("States after:", f"{self._game.n_states:,}"), ("Followed:", f"{self.reached:.0%}")]
        header = ["before", "after", "change", "std err", f"[{self.alpha / 2:g}", f"{1 - self.alpha / 2:g}]"]
        cells = [[number(value) for value in row] for row in table.round(9).to_numpy() + 0.0]
        notes = [*lead, *self._notes, _CONDITIONAL, *self.estimate.notes]
        return build_summary(title, facts, header, list(table.index), cells, notes)

"""One answer of a counterfactual, under other assumptions about the game."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Span, Time
from ctnpl_sm.exceptions import ConvergenceError, ConvergenceWarning, listing, warn
from ctnpl_sm.forecasts import Forecast, Grouping, StationaryForecast

OWN = ("as fitted", "")  # the label of the fit's own row
_COLUMNS = ["before", "after", "change", "se", "lower", "upper", "percent", "percent_lower", "percent_upper"]


class Answer(NamedTuple):
    """A row of the table, and the notes of the fit behind it."""

    row: pd.Series
    notes: tuple[str, ...]


class Question(NamedTuple):
    """The number that is asked of each counterfactual: a statistic at a time, or in the steady state."""

    statistic: str
    time: Span | Time | None

    def answer(self, forecast: Forecast) -> Answer:
        """Return the effect, with the log likelihood of the fit."""
        estimate = forecast.change.estimate
        if not estimate.converged:
            raise ConvergenceError(f"The fit did not converge. {' '.join(estimate.notes)}".strip())
        if forecast.reached < 1:
            raise ConvergenceError(forecast.notes[0])
        if self.time is not None:
            row = forecast.means([self.time], forecast.sample_start, Grouping()).table().loc[self.statistic].iloc[0]
        elif isinstance(forecast, StationaryForecast) and not forecast.origins.is_absorbing:
            row = forecast.steady_state.loc[self.statistic]
        else:
            raise ValueError("This counterfactual has no steady state to compare. Give time=, as in time=10.")
        return Answer(pd.concat([pd.Series({"llf": estimate.llf}), row[_COLUMNS]]), estimate.notes)


class Study(Protocol):
    """A fit and a change, which can be repeated under other assumptions."""

    def answers(
        self, question: Question, assumptions: Mapping[str, Any], n_jobs: int | None, progress: bool
    ) -> dict[tuple[str, str], Answer | str]:
        """Return the answer under each (assumption, value), or else the reason why there is none."""


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """One answer of a counterfactual under several assumptions; see `Counterfactual.sensitivity`.

    It prints as a short table, and `plots.sensitivity` draws it.

    Attributes
    ----------
    table : DataFrame
        A row for each assumption and value, with the fit's own first. The columns are the fit's llf; the statistic
        before and after; the change, with its se, lower and upper; and percent, percent_lower and percent_upper.
    failures : Series
        Why each empty row of the table is empty.
    notes : Series
        What each refit has to say that the fit itself did not, such as a doubt about its standard errors.
    statistic : str
    time : number, date or None
        None stands for the steady state.
    alpha : float
        One less the intervals' coverage.
    """

    table: pd.DataFrame
    failures: pd.Series
    notes: pd.Series
    statistic: str
    time: Span | Time | None
    alpha: float

    @classmethod
    def collect(
        cls, question: Question, own: Answer, others: Mapping[tuple[str, str], Answer | str], alpha: float
    ) -> "Sensitivity":
        """Gather the answers, and warn of those that are missing."""
        answers = {OWN: own, **others}
        index = pd.MultiIndex.from_tuples(list(answers), names=["assumption", "value"])
        table = pd.DataFrame(np.nan, index, own.row.index)
        failures = pd.Series(None, index, dtype=object, name="failure")
        notes = pd.Series(None, index, dtype=object, name="notes")
        for position, answer in enumerate(answers.values()):
            if isinstance(answer, str):
                failures.iloc[position] = answer
                continue
            table.iloc[position] = answer.row
            notes.iloc[position] = " ".join(_new_notes(answer.notes, own.notes)) or None
        failures = failures.dropna()
        if len(failures):
            warn(
                f"There is no answer under {listing([' = '.join(label) for label in failures.index])}. The reasons "
                f"are in failures, and the first is: {failures.iloc[0]}",
                ConvergenceWarning,
            )
        return cls(table, failures, notes.dropna(), question.statistic, question.time, alpha)

    @property
    def title(self) -> str:
        """What the table shows, in words."""
        when = "in the steady state" if self.time is None else f"at time {self.time}"
        return f"Change in {self.statistic} {when}"

    def __repr__(self) -> str:
        shown = self.table[["llf", "change", "lower", "upper", "percent", "percent_lower", "percent_upper"]]
        formats = {"llf": "{:.2f}".format} | dict.fromkeys(shown.columns[1:], "{:.4g}".format)
        lines = [f"{self.title}, with {100 * (1 - self.alpha):g}% intervals", shown.to_string(formatters=formats)]
        for kind, texts in (("Failed", self.failures), ("Note", self.notes)):
            lines += [textwrap.fill(f"{kind}, {' = '.join(label)}: {text}", 100) for label, text in texts.items()]
        return "\n".join(lines)


def _new_notes(notes: Sequence[str], known: Sequence[str]) -> list[str]:
    """Return the notes that differ from all the known ones in more than their numbers."""
    without_numbers = {re.sub(r"[\d.e+-]", "", note) for note in known}
    return [note for note in notes if re.sub(r"[\d.e+-]", "", note) not in without_numbers]

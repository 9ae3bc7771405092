"""Lay out summaries. Each has two columns of facts at its head, a table of numbers, and notes at its foot."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import timing_of
from ctnpl_sm.estimation import Estimate, Fit
from ctnpl_sm.games import Ownership
from ctnpl_sm.results.tables.escaping import Summary, Summary2, Table
from ctnpl_sm.results.tables.hidden import describe_hidden

Facts = list[tuple[str, str]]
# Notes are wrapped at this many characters, which is the width of statsmodels' tables.
_WIDTH = 78


class Figures(NamedTuple):
    """The numbers that a summary takes from the results' own methods, so that the two cannot differ.

    `limits` has a row for each parameter, with the lower and the upper limit of its interval.
    """

    aic: float
    bic: float
    limits: Array


def number(value: float, digits: int = 4) -> str:
    """Write a number with `digits` decimals, or with an exponent if it is very small or very large."""
    is_legible = value == 0 or not np.isfinite(value) or 10.0 ** (1 - digits) <= abs(value) < 1e6
    return f"{value:.{digits}f}" if is_legible else f"{value:.{digits - 1}e}"


def estimator_name(estimate: Estimate) -> str:
    """Return the name of the estimator that made an estimate."""
    steps = estimate.settings.steps
    if estimate.settings.estimator == "MLE":
        return "Maximum likelihood"
    if steps is None:
        return "NPL"
    return "Two-step" if steps == 1 else f"NPL, {steps} steps"


def _describe(fit: Fit, aic: float, bic: float) -> tuple[Facts, list[str]]:
    """Return the facts for the head of a fit's summary, and the notes for its foot."""
    game = fit.game
    sample = fit.sample
    estimate = fit.estimate
    facts = [
        ("Sampling:", sample.scheme),
        ("No. Markets:", f"{sample.n_markets:,}"),
        ("No. Spells:" if sample.scheme == "events" else "No. Transitions:", f"{sample.nobs:,}"),
        ("No. States:", f"{game.n_states:,}"),
        ("States visited:", f"{sample.n_visited:,}"),
        ("No. Players:", str(len(game.players))),
        ("Shocks:", game.primitives.shocks.describe()),
        ("Estimator:", estimator_name(estimate)),
        ("Iterations:", str(len(estimate.history))),
        ("Converged:", str(estimate.converged)),
        ("Covariance Type:", estimate.cov_type),
        ("Log-Likelihood:", f"{estimate.llf:.4f}"),
        ("AIC:", f"{aic:.2f}"),
        ("BIC:", f"{bic:.2f}"),
    ]
    notes = [
        f"Covariance: {estimate.cov_label}.",
        f"Start: {estimate.start_label}.",
        f"Time unit: {sample.time_unit}.",
        timing_of(game).describe_known(),
    ]
    notes += [*game.primitives.shocks.details(), *timing_of(game).describe_blocks(), *timing_of(game).notes]
    if game.about.stakes:
        notes.append(Ownership.of(game.compiled).describe())
    if sample.counts_first_rows:
        notes.append("First rows are taken as draws from the steady state, and count in the log likelihood.")
    counts = {
        "Markets seen once, and so without a transition": sample.n_seen_once,
        "Rows dropped for missing values": sample.n_dropped,
        "Empty rows ignored": sample.n_empty,
        "Choices left out because the period before is absent": sample.n_skipped,
    }
    notes += [f"{what}: {count:,}." for what, count in counts.items() if count]
    notes += estimate.notes
    notes += describe_hidden(fit)
    return facts, notes


def build_summary(
    title: str, facts: Facts, header: Sequence[str], stubs: Sequence[str], cells: list[list[str]], notes: list[str]
) -> Summary:
    """Assemble a summary.

    Parameters
    ----------
    title : str
    facts : list of (label, value)
        An even number of them. The first half fills the left column of the head, and the second half the right.
    header, stubs : sequence of str
        The labels of the table's columns, and of its rows.
    cells : list of list of str
        The table's rows.
    notes : list of str
    """
    half = len(facts) // 2
    pairs = list(zip(facts[:half], facts[half:], strict=True))
    rows = [[f"{left[1]:>18}", f"{'  ' + right[0]:<19}", f"{right[1]:>19}"] for left, right in pairs]
    plain = fmt_2cols | {"data_fmts": ["%s"] * 3, "stub_fmt": "%s", "colwidths": None}
    top = Table(rows, stubs=[f"{left[0]:<19}" for left, _ in pairs], title=title, txt_fmt=plain)
    summary = Summary()
    summary.tables = [top, Table(cells, headers=list(header), stubs=list(stubs), txt_fmt=fmt_params)]
    wrap = textwrap.TextWrapper(_WIDTH, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False)
    summary.add_extra_txt([wrap.fill(note) for note in notes])
    return summary


def _coefficients(fit: Fit, limits: Array, xname: Sequence[str] | None, alpha: float) -> pd.DataFrame:
    """Return each parameter's estimate, standard error, test statistic, p-value and limits."""
    estimate = fit.estimate
    names = fit.observations.param_names if xname is None else list(map(str, xname))
    if len(names) != len(estimate.params):
        raise ValueError(f"xname needs {len(estimate.params)} names, one for each parameter, not {len(names)}.")
    errors = np.sqrt(np.diag(estimate.cov))
    letter = "z" if estimate.df is None else "t"
    z = estimate.z_statistics()
    values = np.column_stack([estimate.params, errors, z, estimate.pvalue(np.abs(z)), limits])
    return pd.DataFrame(values, names, ["coef", "std err", letter, f"P>|{letter}|", *interval_header(alpha)])


def interval_header(alpha: float) -> list[str]:
    """Return the headings of an interval's two columns, as statsmodels writes them."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _heading(title: str | None, yname: str | None) -> str:
    return (title or "Dynamic Discrete Choice Results") + ("" if yname is None else f": {yname}")


def of_fit(
    fit: Fit,
    figures: Figures,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
) -> Summary:
    """Return a fit's summary. The last four arguments are those of `Results.summary`."""
    facts, notes = _describe(fit, figures.aic, figures.bic)
    table = _coefficients(fit, figures.limits, xname, alpha)
    cells = []
    for (value, se, z, pvalue, low, high), is_free in zip(table.to_numpy(), fit.estimate.free, strict=True):
        if is_free:
            cells.append([number(value), number(se), f"{z:.3f}", f"{pvalue:.3f}", number(low, 3), number(high, 3)])
        else:
            cells.append([number(value), "(fixed)", "", "", "", ""])
    return build_summary(_heading(title, yname), facts, table.columns, table.index, cells, notes)


def of_fit2(
    fit: Fit,
    figures: Figures,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    float_format: str,
) -> Summary2:
    """Return a fit's summary with DataFrames as tables. The last five arguments are those of `Results.summary2`."""
    facts, notes = _describe(fit, figures.aic, figures.bic)
    table = _coefficients(fit, figures.limits, xname, alpha)
    if not fit.estimate.free.all():
        notes.append(f"Fixed: {', '.join(table.index[~fit.estimate.free])}.")
    half = len(facts) // 2
    summary = Summary2()
    summary.add_df(pd.DataFrame(np.hstack([facts[:half], facts[half:]])), index=False, header=False, align="l")
    summary.add_df(table.rename(columns={"coef": "Coef.", "std err": "Std.Err."}), float_format=float_format)
    summary.add_title(_heading(title, yname))
    for note in notes:
        summary.add_text(note)
    return summary

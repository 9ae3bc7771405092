"""Lay out the summary tables."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

from ctnpl_sm._typing import Array
from ctnpl_sm.equilibrium import timing_of
from ctnpl_sm.estimation import Estimate, Fit
from ctnpl_sm.results.tables.escaping import Summary, Summary2, Table
from ctnpl_sm.results.tables.hidden import describe_hidden

Facts = list[tuple[str, str]]
_WIDTH = 78


class Figures(NamedTuple):
    """What a summary takes from the results' own methods, so that the two cannot differ."""

    aic: float
    bic: float
    limits: Array


def number(value: float, digits: int = 4) -> str:
    """Write a number to fixed decimals, unless that would hide it or sprawl."""
    fixed = value == 0 or not np.isfinite(value) or 10.0 ** (1 - digits) <= abs(value) < 1e6
    return f"{value:.{digits}f}" if fixed else f"{value:.{digits - 1}e}"


def _title(estimate: Estimate) -> str:
    steps = estimate.settings.steps
    if estimate.settings.estimator == "MLE":
        return "Maximum likelihood"
    if steps is None:
        return "NPL"
    return "Two-step" if steps == 1 else f"NPL, {steps} steps"


def _describe(fit: Fit, aic: float, bic: float) -> tuple[Facts, list[str]]:
    """List the facts for the head of a summary, as two equal columns, and the notes for its foot."""
    game, sample, estimate = fit.game, fit.sample, fit.estimate
    facts = [
        ("Sampling:", sample.scheme),
        ("No. Markets:", f"{sample.n_markets:,}"),
        ("No. Spells:" if sample.scheme == "events" else "No. Transitions:", f"{sample.nobs:,}"),
        ("No. States:", f"{game.n_states:,}"),
        ("States visited:", f"{sample.n_visited:,}"),
        ("No. Players:", str(len(game.players))),
        ("Shocks:", game.primitives.shocks.describe()),
        ("Estimator:", _title(estimate)),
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
    """Assemble a summary from two columns of facts, a table, and notes."""
    half = len(facts) // 2
    pairs = list(zip(facts[:half], facts[half:], strict=True))
    rows = [[f"{left[1]:>18}", f"{'  ' + right[0]:<19}", f"{right[1]:>19}"] for left, right in pairs]
    plain = fmt_2cols | {"data_fmts": ["%s"] * 3, "stub_fmt": "%s", "colwidths": None}
    top = Table(rows, stubs=[f"{left[0]:<19}" for left, _ in pairs], title=title, txt_fmt=plain)
    out = Summary()
    out.tables = [top, Table(cells, headers=list(header), stubs=list(stubs), txt_fmt=fmt_params)]
    wrap = textwrap.TextWrapper(_WIDTH, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False)
    out.add_extra_txt([wrap.fill(note) for note in notes])
    return out


def _coefficients(fit: Fit, limits: Array, xname: Sequence[str] | None, alpha: float) -> pd.DataFrame:
    estimate, names = fit.estimate, fit.observations.param_names if xname is None else list(map(str, xname))
    if len(names) != len(estimate.params):
        raise ValueError(f"xname needs {len(estimate.params)} names, one for each parameter, not {len(names)}.")
    errors, letter = np.sqrt(np.diag(estimate.cov)), "z" if estimate.df is None else "t"
    z = estimate.z_statistics()
    values = np.column_stack([estimate.params, errors, z, estimate.pvalue(np.abs(z)), limits])
    return pd.DataFrame(values, names, ["coef", "std err", letter, f"P>|{letter}|", *interval_header(alpha)])


def interval_header(alpha: float) -> list[str]:
    """Head the two columns of an interval."""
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
    """Do the work of `Results.summary`."""
    (facts, notes), table = _describe(fit, figures.aic, figures.bic), _coefficients(fit, figures.limits, xname, alpha)
    cells = [
        [number(b), number(se), f"{z:.3f}", f"{p:.3f}", number(low, 3), number(high, 3)]
        if estimated
        else [number(b), "(fixed)", "", "", "", ""]
        for (b, se, z, p, low, high), estimated in zip(table.to_numpy(), fit.estimate.free, strict=True)
    ]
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
    """Do the work of `Results.summary2`."""
    (facts, notes), table, out = (
        _describe(fit, figures.aic, figures.bic),
        _coefficients(fit, figures.limits, xname, alpha),
        Summary2(),
    )
    if not fit.estimate.free.all():
        notes.append(f"Fixed: {', '.join(table.index[~fit.estimate.free])}.")
    half = len(facts) // 2
    out.add_df(pd.DataFrame(np.hstack([facts[:half], facts[half:]])), index=False, header=False, align="l")
    out.add_df(table.rename(columns={"coef": "Coef.", "std err": "Std.Err."}), float_format=float_format)
    out.add_title(_heading(title, yname))
    for note in notes:
        out.add_text(note)
    return out

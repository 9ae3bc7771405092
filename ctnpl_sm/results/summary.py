"""Lay out the summary tables."""

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation.estimate import Estimate
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.panels.panel import Sample
from ctnpl_sm.results.render import Summary, Summary2, Table

Facts = list[tuple[str, str]]
_WIDTH = 78


def number(value: float, digits: int = 4) -> str:
    """Write a number to fixed decimals, unless that would hide it or sprawl."""
    fixed = value == 0 or not np.isfinite(value) or 10.0 ** (1 - digits) <= abs(value) < 1e6
    return f"{value:.{digits}f}" if fixed else f"{value:.{digits - 1}e}"


def _title(estimate: Estimate) -> str:
    steps = estimate.settings.steps
    if estimate.settings.estimator == "MLE":
        return "Maximum likelihood"
    return "NPL" if steps is None else "Two-step" if steps == 1 else f"NPL, {steps} steps"


def describe(game: BaseGame, sample: Sample, estimate: Estimate, aic: float, bic: float) -> tuple[Facts, list[str]]:
    """List the facts for the head of a summary, as two equal columns, and the notes for its foot."""
    facts = [
        ("Sampling:", sample.scheme),
        ("No. Markets:", f"{sample.n_markets:,}"),
        ("No. Spells:" if sample.scheme == "events" else "No. Transitions:", f"{sample.nobs:,}"),
        ("No. States:", f"{game.n_states:,}"),
        ("States visited:", f"{sample.n_visited:,}"),
        ("No. Players:", str(len(game.players))),
        ("Shocks:", game.primitives.errors),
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
        game.describe_known(),
    ]
    if game.table.markets is not None:
        notes.append(
            f"Covariates: {', '.join(game.table.covariates)}; {game.table.n_blocks:,} distinct markets, each "
            "with its own equilibrium."
        )
    if game.transitions is not None:
        notes.append(
            "The log likelihood, AIC and BIC count the players' choices alone, and leave nature out. To compare "
            "with a continuous-time fit, use compare_vuong."
        )
    if sample.counts_first_rows:
        notes.append("First rows are taken as draws from the steady state, and count in the log likelihood.")
    counts = {
        "Markets seen once, and so without a transition": sample.n_seen_once,
        "Rows dropped for missing values": sample.n_dropped,
        "Empty rows ignored": sample.n_empty,
        "Choices left out because the period before is absent": sample.n_skipped,
    }
    notes += [f"{what}: {count:,}." for what, count in counts.items() if count]
    return facts, [*notes, *estimate.notes]


def coefficient_cells(table: pd.DataFrame, free: Array) -> list[list[str]]:
    """Format estimates, errors, z, p and intervals."""
    return [
        [number(b), number(se), f"{z:.3f}", f"{p:.3f}", number(low, 3), number(high, 3)]
        if estimated
        else [number(b), "(fixed)", "", "", "", ""]
        for (b, se, z, p, low, high), estimated in zip(table.to_numpy(), free, strict=True)
    ]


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


def build_summary2(title: str, facts: Facts, table: pd.DataFrame, notes: list[str], float_format: str) -> Summary2:
    """Assemble the same in the form of `summary2`."""
    out = Summary2()
    half = len(facts) // 2
    out.add_df(pd.DataFrame(np.hstack([facts[:half], facts[half:]])), index=False, header=False, align="l")
    out.add_df(table, float_format=float_format)
    out.add_title(title)
    for note in notes:
        out.add_text(note)
    return out

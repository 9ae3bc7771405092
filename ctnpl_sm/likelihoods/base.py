"""What the estimators and the covariances need from a likelihood, whatever the sampling scheme.

Let θ be the parameters and y the choice index. Every log likelihood here has the form ``Σ_c count_c · f_c(θ, y)``,
where c runs over *cells* and f_c is the value of a cell. Each observation *loads* on a few cells, and count_c is the
sum of the loadings on cell c:

- A snapshot loads on the cell of its (origin, target, gap).
- A spell loads on the cell of its jump, and by its length on the cell of its state's exit rate.
- A period loads on the cell of each player's choice.

Estimation needs only the counts, and a covariance needs only the Gram matrix of the loadings. In a stationary game,
the work of neither grows with the number of rows.

Where part of the state is unseen, a cell is a whole market's history (`latent.mixture`) or one row given the rows
before it (`latent.filter`). Such a cell is itself a function of ordinary cells.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ctnpl_sm._typing import Array, Sparse
from ctnpl_sm.equilibrium import BaseEquilibrium, ChoiceProbabilities
from ctnpl_sm.games import BaseGame, Task
from ctnpl_sm.likelihoods.outcomes import OutcomeTerm, with_drawn_outcomes
from ctnpl_sm.likelihoods.terms import Cells, Parameters, Term
from ctnpl_sm.panels import Panel, surroundings_for

MANY_MARKETS = 20  # with fewer markets, the sums by market are too few to estimate their own variance


class Evaluation(Cells, Protocol):
    """A whole likelihood's cells at one (θ, y)."""

    def information_root(self, d_params: Array, d_index: Array) -> Array:
        """Return a matrix R, with a column for each direction, such that R'R estimates the information cheaply."""


class MoveCounts(NamedTuple):
    """Matrices that turn the cells' counts into the count of each move and each jump, and the time in each state."""

    moves: Sparse
    jumps: Sparse
    exposure: Sparse


def _weighted_square(loadings: Sparse, weights: Array | None) -> Sparse | LinearOperator:
    """Return L' diag(weights) L, for the loadings L. If it may have far more entries than L, it is left as a product.

    That happens along a calendar, where one spell loads on a cell in each of many time steps.
    """
    weighted = loadings if weights is None else sparse.diags_array(weights) @ loadings
    n_observations, n_cells = loadings.shape
    if loadings.nnz > 2 * n_observations and n_cells**2 > loadings.nnz:
        return aslinearoperator(loadings.T) @ aslinearoperator(weighted)
    return loadings.T @ weighted


class Likelihood(ABC):
    """A panel's log likelihood as a function of θ and the choice index.

    Attributes
    ----------
    loadings : sparse array
        Observations by cells.
    sees_moves : bool
        Whether the data show each move, so that counts of moves are exact.
    sums_series : bool
        Whether an evaluation sums a Poisson series, whose length grows with the hazards.
    is_multimodal : bool
        Whether it has several peaks by construction, as a mixture does. A search then takes no shortcuts.
    """

    loadings: Sparse
    sees_moves: bool
    sums_series = False
    is_multimodal = False

    def __init__(self, game: BaseGame, panel: Panel) -> None:
        self.game = game
        self.panel = panel

    @cached_property
    def parameters(self) -> Parameters:
        """All of θ: the game's parameters, followed by those of any terms that have their own."""
        return Parameters.of_game(self.game)

    def flaw(self, params: Array, choices: ChoiceProbabilities) -> str | None:
        """Say why a maximum would be degenerate, and so no estimate. Return None if it would not be."""
        return None

    @property
    def units(self) -> Panel:
        """The observations, one for each row of `loadings`."""
        return self.panel

    @property
    def weights(self) -> Array:
        """Each observation's weight."""
        return np.ones(len(self.units.gap)) if self.units.weight is None else self.units.weight

    @property
    def design_effect(self) -> float:
        """How much weights inflate a difference of log likelihoods beyond its χ² scale."""
        sampling = self.units.sampling
        return 1.0 if sampling is None else float(np.average(sampling, weights=self.weights))

    @cached_property
    def rough_accuracy(self) -> float:
        """The relative error in each probability that moves the log likelihood by less than a search could notice."""
        return float(np.clip(0.3 / self.weights.sum(), 1e-8, 1e-4))

    @property
    def sums_by_market(self) -> bool:
        """Whether scores are summed by market, as sampling weights need: they may depend on a market's history."""
        return self.panel.sampling is not None and self.panel.sample.n_markets >= MANY_MARKETS

    @cached_property
    def meat(self) -> Sparse | LinearOperator:
        """The matrix `gram` with the sampling weights squared, which gives the variance of a weighted sum."""
        sampling = self.units.sampling
        return self.gram if sampling is None else _weighted_square(self.loadings, self.weights * sampling)

    @abstractmethod
    def last_states(self, params: Array, choices: ChoiceProbabilities) -> tuple[Array, Array, Array]:
        """Return three arrays: a market, a state in which that market may have ended, and the state's probability."""

    @abstractmethod
    def opening_states(self, params: Array, choices: ChoiceProbabilities) -> tuple[Array, Array, Array]:
        """Return three arrays: a market, a state in which that market may have begun, and the state's probability."""

    @abstractmethod
    def states_seen(self, params: Array, choices: ChoiceProbabilities, values: Array) -> tuple[Array, Array]:
        """Return `values`, which has an entry for each state, at the start and at the end of each transition."""

    @property
    @abstractmethod
    def imputed(self) -> "SeenLikelihood":
        """The fully seen transitions from which to take frequencies, before anything is estimated."""

    @abstractmethod
    def completed(self, params: Array, choices: ChoiceProbabilities) -> "SeenLikelihood":
        """Return the likelihood of fully seen transitions that stands for this likelihood at a point."""

    def loadings_of(self, observations: Array | slice) -> Sparse:
        """Return some rows of `loadings`. If the rows are ``slice(None)``, nothing is copied."""
        is_all = isinstance(observations, slice) and observations == slice(None)
        return self.loadings if is_all else self.loadings[observations]

    @cached_property
    def counts(self) -> Array:
        """Each cell's total loading."""
        return self.loadings.T @ self.weights

    @cached_property
    def gram(self) -> Sparse | LinearOperator:
        """The matrix G for which S'GS sums the outer products of the observations' scores, if S holds the cells'."""
        return _weighted_square(self.loadings, self.units.weight)

    def total(self, evaluation: Evaluation) -> float:
        """Add the cells up to the log likelihood."""
        return float(np.sum(self.counts * evaluation.cells))

    @abstractmethod
    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> Evaluation:
        """Return the cells when the players follow `choices`, at the rates in `params`."""

    @property
    def approximation(self) -> "tuple[Likelihood, Array | slice] | None":
        """A much cheaper likelihood whose maximum is near this one's, and the moves that its game keeps; or None."""
        return None

    @property
    def subsample(self) -> "Likelihood | None":
        """The likelihood of a part of the sample, if a search would gain by fitting that first."""
        return None

    def resampled(self, copies: Array) -> "Likelihood":
        """Return the likelihood of the sample that has ``copies[m]`` copies of market m."""
        return type(self)(self.game, self.panel.weighted(copies[self.panel.market]))

    def on(self, game: BaseGame) -> "Likelihood":
        """Return the likelihood of the same panel in `game`: the same game, on other time steps or another basis."""
        return self if game is self.game else type(self)(game, self.panel)

    def at_level(self, level: int) -> "Likelihood":
        """Return the likelihood of the same panel, with the calendar's time steps halved `level` times."""
        return self.on(self.game.at_level(level))

    def simulated(self, equilibrium: BaseEquilibrium, params: Array, rng: np.random.Generator) -> "Likelihood":
        """Return the likelihood of a sample that is simulated in the same design."""
        panel = self._drawn_panel(equilibrium, params, rng, copies=1)
        return type(self)(*surroundings_for(self.game.table).along_panel(self.game, panel))

    def simulated_copies(
        self, equilibrium: BaseEquilibrium, params: Array, rng: np.random.Generator, copies: int
    ) -> "Likelihood":
        """Return the likelihood of `copies` of each market, simulated in the surroundings that it really had."""
        return type(self)(self.game, self._drawn_panel(equilibrium.market_by_market, params, rng, copies))

    def _drawn_panel(self, equilibrium: BaseEquilibrium, params: Array, rng: np.random.Generator, copies: int) -> Panel:
        self.game.table.require(Task.SIMULATED_SAMPLES)
        if set(self.panel.further_terms) - {OutcomeTerm}:
            raise NotImplementedError("The data of the likelihood's further terms cannot be simulated.")
        drawn = self.simulated_panel(equilibrium, params, rng, copies)
        return with_drawn_outcomes(self.game, self.panel, drawn, params, rng)

    @abstractmethod
    def simulated_panel(
        self, equilibrium: BaseEquilibrium, params: Array, rng: np.random.Generator, copies: int
    ) -> Panel:
        """Return observations that are simulated in the panel's design, with `copies` of each market."""


class SeenLikelihood(Likelihood, Term):
    """The likelihood of a panel whose rows show the whole state. It is one term, that of the transitions."""

    @property
    @abstractmethod
    def move_counts(self) -> MoveCounts:
        """The matrices that give the frequencies from which a first stage is estimated."""

    @property
    def exposure(self) -> Array:
        """The time that the sample spent in each state."""
        return self.move_counts.exposure @ self.counts

    def observed_changes(self, level: Array) -> Array:
        """Return each observation's rises and falls, as two columns, in a variable whose `level` is given by state."""
        change = level[self.panel.target] - level[self.panel.origin]
        return np.column_stack([change > 0, change < 0]).astype(float)

    @abstractmethod
    def expected_changes(self, equilibrium: BaseEquilibrium, level: Array) -> Array:
        """Return, by cell and as two columns, the rises and the falls in `level` that an equilibrium expects."""

    @staticmethod
    @abstractmethod
    def simulate(panel: Panel, equilibrium: BaseEquilibrium, rng: np.random.Generator) -> Panel:
        """Draw a new sample with the same first states and the same design."""

    def simulated_panel(
        self, equilibrium: BaseEquilibrium, params: Array, rng: np.random.Generator, copies: int
    ) -> Panel:
        """Simulate from each market's first state."""
        return self.simulate(self.panel if copies == 1 else self.panel.repeated(copies), equilibrium, rng)

    def last_states(self, params: Array, choices: ChoiceProbabilities) -> tuple[Array, Array, Array]:
        """List each market's last state, which is certain."""
        last = self.panel.last
        return self.panel.market[last], self.panel.target[last], np.ones(last.sum())

    def opening_states(self, params: Array, choices: ChoiceProbabilities) -> tuple[Array, Array, Array]:
        """List each market's first state."""
        first = self.panel.first
        return self.panel.market[first], self.panel.origin[first], np.ones(first.sum())

    def states_seen(self, params: Array, choices: ChoiceProbabilities, values: Array) -> tuple[Array, Array]:
        """Return `values`, which has an entry for each state, at each transition's origin and at its target."""
        table = self.game.table
        panel = self.panel
        return values[table.at_times(panel.origin, panel.start)], values[table.at_times(panel.target, panel.time)]

    @property
    def imputed(self) -> "SeenLikelihood":
        """The likelihood itself, since nothing is unseen."""
        return self

    def completed(self, params: Array, choices: ChoiceProbabilities) -> "SeenLikelihood":
        """Return this likelihood itself, since nothing is unseen."""
        return self

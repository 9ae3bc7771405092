"""The terms of a log likelihood, and their parameters.

The log likelihood of a history that is fully seen is a sum of *terms*: one for the transitions, one for the first row
if that is modelled, and any further ones. A term may have parameters of its own, which follow the game's in θ. Where
part of the state is unseen, the likelihood sums over histories, and each history's weight is made of the same terms.

A term is a weighted sum of *cells*, which are functions of θ and of the choice index y.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from ctnpl_sm._typing import Array, Params, Sparse
from ctnpl_sm.equilibrium import ChoiceProbabilities
from ctnpl_sm.games import PLAIN, BaseGame, ordered_params
from ctnpl_sm.markov import indicator
from ctnpl_sm.panels import Panel


@dataclass(frozen=True, eq=False)
class Parameters:
    """A block of named parameters, with what a search needs to know of each.

    Attributes
    ----------
    names : list of str
    starts, scales : ndarray
        The starting values, and the scales on which they are estimated (see `games.arrays.scales`).
    is_seen_directly : ndarray of bool
        Whether the data identify it whatever the choice probabilities are, as they do nature's rates.
    is_uncounted : ndarray of bool
        Whether it is the rate of something that the data do not show, so that no count can give it a start.
    may_diverge : ndarray of bool
        Whether its maximum may lie at infinity though all is well, as for the log odds of a sure thing.
    metric : ndarray
        A quadratic form that measures a step in the parameters which move neither the index nor a rate.
    """

    names: list[str]
    starts: Array
    scales: Array
    is_seen_directly: Array
    is_uncounted: Array
    may_diverge: Array
    metric: Array

    @classmethod
    def of_game(cls, game: BaseGame, is_unseen_jump: Array | None = None) -> "Parameters":
        """Return a game's parameters, given which of nature's jumps the data do not show."""
        p = game.primitives
        nowhere = np.zeros(p.n_params, bool)
        is_natures = p.jumps.rate.depend_on(p.n_params, p.jumps.origin != p.jumps.target)
        is_uncounted = nowhere
        if is_unseen_jump is not None:
            is_uncounted = p.jumps.rate.depend_on(p.n_params, is_unseen_jump)
        return cls(
            names=game.param_names,
            starts=p.default_params,
            scales=p.scales,
            is_seen_directly=is_natures & ~p.is_move_rate,
            is_uncounted=is_uncounted,
            may_diverge=nowhere,
            metric=np.zeros((p.n_params, p.n_params)),
        )

    @classmethod
    def of_term(cls, starts: Mapping[str, float], metric: Array, may_diverge: bool = False) -> "Parameters":
        """Return a term's own parameters, which may take any real value."""
        size = len(starts)
        return cls(
            names=list(starts),
            starts=np.array(list(starts.values()), float),
            scales=np.full(size, PLAIN),
            is_seen_directly=np.ones(size, bool),
            is_uncounted=np.zeros(size, bool),
            may_diverge=np.full(size, may_diverge),
            metric=metric,
        )

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: "Parameters") -> "Parameters":
        # The joint metric is block diagonal.
        metric = np.pad(self.metric, (0, len(other))) + np.pad(other.metric, (len(self), 0))
        return Parameters(
            names=self.names + other.names,
            starts=np.append(self.starts, other.starts),
            scales=np.append(self.scales, other.scales),
            is_seen_directly=np.append(self.is_seen_directly, other.is_seen_directly),
            is_uncounted=np.append(self.is_uncounted, other.is_uncounted),
            may_diverge=np.append(self.may_diverge, other.may_diverge),
            metric=metric,
        )

    @property
    def is_rate(self) -> Array:
        """Which parameters must be positive."""
        return self.scales != PLAIN

    @property
    def is_indirect(self) -> Array:
        """Which parameters the data reveal only through the game, and not by any count."""
        return ~self.is_seen_directly | self.is_uncounted

    def vector(self, params: Params, base: Array | None = None) -> Array:
        """Put a user's values in order. Those that are not named come from `base`, if it is given."""
        return ordered_params(self.names, self.scales, params, base)


NO_PARAMETERS = Parameters.of_term({}, np.zeros((0, 0)))


class Cells(Protocol):
    """A term's cells at one (θ, y). Here θ is the game's parameters, followed by the term's own."""

    @property
    def cells(self) -> Array:
        """The value of each cell."""

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        """Return the derivatives of a weighted sum of the cells: in θ at fixed y, and then in y."""

    def scores(self, d_params: Array, d_index: Array) -> Array:
        """Return the derivative of each cell along each direction. A direction is a column of changes in θ and y."""


class Term(ABC):
    """One additive part of a log likelihood.

    Attributes
    ----------
    own_parameters : Parameters
    loadings : sparse array
        The weight of each cell (column) in each observation (row).
    """

    own_parameters: Parameters = NO_PARAMETERS
    loadings: Sparse

    @abstractmethod
    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> Cells:
        """Return the cells when the players follow `choices`, given the game's parameters and then the term's own."""

    def informed(self, of_game: Parameters) -> Parameters:
        """Return the game's parameters, with whatever this term's data tell a search about them."""
        return of_game


class TermsAt:
    """Several terms at one point. Its θ is the game's parameters, followed by each term's own in turn.

    Attributes
    ----------
    parts : list of Cells
        The cells of each term.
    """

    def __init__(self, terms: Sequence[Term], params: Array, choices: ChoiceProbabilities) -> None:
        n_game = choices.primitives.n_params
        bounds = np.cumsum([n_game, *(len(term.own_parameters) for term in terms)])
        # For each term, the positions in θ of the game's parameters and of the term's own.
        self._places = [np.append(np.arange(n_game), np.arange(*ends)) for ends in itertools.pairwise(bounds)]
        self._n_params = int(bounds[-1])
        self.parts = [term.evaluate(params[place], choices) for term, place in zip(terms, self._places, strict=True)]

    def gradient_of(self, weights: Sequence[Array]) -> tuple[Array, Array]:
        """Return the derivatives in θ and in y of the terms' sum, given the weights of each term's cells."""
        by_param = np.zeros(self._n_params)
        by_index = np.zeros(1)
        for part, place, own_weights in zip(self.parts, self._places, weights, strict=True):
            own_by_param, own_by_index = part.gradient(own_weights)
            by_param[place] += own_by_param
            by_index = by_index + own_by_index
        return by_param, by_index

    def scores_by_term(self, d_params: Array, d_index: Array) -> list[Array]:
        """Return each term's scores along some directions."""
        return [part.scores(d_params[place], d_index) for part, place in zip(self.parts, self._places, strict=True)]

    # Together, the terms' cells are those of one term.

    @cached_property
    def cells(self) -> Array:
        """The cells of all the terms, in order."""
        return np.concatenate([part.cells for part in self.parts])

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        """Return the derivatives in θ and in y of a weighted sum of those cells."""
        ends = np.cumsum([len(part.cells) for part in self.parts])
        return self.gradient_of(np.split(weights, ends[:-1]))

    def scores(self, d_params: Array, d_index: Array) -> Array:
        """Return the derivative of each of those cells along each direction."""
        return np.vstack(self.scores_by_term(d_params, d_index))


class SumOfTerms(Term):
    """The term of some observations' transitions, plus the further terms that their panel names.

    Parameters
    ----------
    transitions : Term
    game : Game or DiscreteTimeGame
    steps : Panel
        The observations, fully seen.
    pieces : pair of ndarray, optional
        If an observation may be cut into several steps, masks of the steps that open one, and of those that end one.
    """

    def __init__(
        self, transitions: Term, game: BaseGame, steps: Panel, pieces: tuple[Array, Array] | None = None
    ) -> None:
        self.terms = [transitions]
        loadings = [transitions.loadings]
        masks = pieces or np.ones((2, len(steps.gap)), bool)
        for makers, is_counted in zip((steps.opening_terms, steps.further_terms), masks, strict=True):
            counted = np.flatnonzero(is_counted)
            for make_term in makers:
                self.terms.append(make_term(game, steps.take(counted)))
                loadings.append(indicator(counted, len(steps.gap)) @ self.terms[-1].loadings)
        self.own_parameters = sum((term.own_parameters for term in self.terms), NO_PARAMETERS)
        self.loadings = sparse.hstack(loadings, format="csr")

    def informed(self, of_game: Parameters) -> Parameters:
        """Let each term in turn say what its data tell."""
        for term in self.terms:
            of_game = term.informed(of_game)
        return of_game

    def evaluate(self, params: Array, choices: ChoiceProbabilities) -> TermsAt:
        """Evaluate each term."""
        return TermsAt(self.terms, params, choices)


def with_further_terms(
    transitions: Term, game: BaseGame, steps: Panel, pieces: tuple[Array, Array] | None = None
) -> Term:
    """Return a `SumOfTerms`, or the transitions' own term if there is no other."""
    return SumOfTerms(transitions, game, steps, pieces) if steps.further_terms else transitions

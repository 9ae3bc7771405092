"""Common ownership: firms that give weight to one another's values.

Let V_j be firm j's own value. Firm i keeps its turns and its shocks, but chooses so as to raise Σ_j w_ij V_j, where
w_ii = 1. The other weights are its *stakes*, and they are 1 within a full merger. The valuation equation stays as it
is, and only the index of a move takes the stakes into account.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.arrays.compiled import Compiled
from ctnpl_sm.games.base import AnyGame, BaseGame
from ctnpl_sm.games.states.tasks import Task

Owners: TypeAlias = Mapping[str, str] | pd.Series | pd.DataFrame


@dataclass(frozen=True)
class Ownership:
    """An amendment that sets who owns what. Its two fields are those of `About` that have the same names."""

    owners: dict[str, str]
    stakes: dict[str, dict[str, float]]

    @classmethod
    def of(cls, game: Compiled) -> "Ownership":
        """Return the ownership that a game has."""
        return cls(game.about.owners, game.about.stakes)

    @classmethod
    def read(cls, given: Owners, game: BaseGame) -> "Ownership":
        """Check a user's ``owners=`` against a game. Whatever it leaves out stays as it is in that game."""
        game.require(Task.COMMON_OWNERS)
        firms = game.compiled.named_players
        current = cls.of(game.compiled)
        weights = pd.DataFrame(current.matrix(firms), firms, firms)
        owner = pd.Series({firm: current.owners.get(firm, firm) for firm in firms}, dtype=object)

        if isinstance(given, pd.DataFrame):
            _check_firms([*given.index, *given.columns], firms)
            weights.update(_checked_weights(given))
            owner = _owners_from_weights(weights, owner)
        else:
            new = _checked_owners(given)
            _check_firms(new.index, firms)
            _check_namesakes(new, owner)
            owner[new.index] = new
            is_named = owner.index.isin(new.index)
            is_sister = owner.to_numpy()[:, None] == owner.to_numpy()
            weights = weights.mask(is_named[:, None] | is_named, 1.0 * is_sister)

        stakes = {firm: row[(row != 0) & (row.index != firm)].to_dict() for firm, row in weights.iterrows()}
        return cls(
            owners=owner[owner.duplicated(keep=False)].to_dict(),
            stakes={firm: own_stakes for firm, own_stakes in stakes.items() if own_stakes},
        )

    def matrix(self, players: Sequence[str]) -> Array:
        """Return the stake of each player (row) in each other (column). The diagonal is 0."""
        rows = [[self.stakes.get(player, {}).get(other, 0.0) for other in players] for player in players]
        return np.array(rows, float).reshape(len(players), len(players))

    def __call__(self, game: Compiled, in_force: Array | None = None) -> Compiled:
        """Return a game with this ownership: in every block, or only in those where it is `in_force`."""
        p = game.primitives
        stakes = self.matrix(game.names[0])[p.move_player]
        if in_force is not None:
            elsewhere = 0.0 if p.stakes is None else p.stakes
            stakes = np.where(in_force[p.move_block, None], stakes, elsewhere)
        about = dataclasses.replace(game.about, owners=self.owners, stakes=self.stakes)
        if not stakes.any():
            return game._replace(primitives=dataclasses.replace(p, stakes=None), about=about)

        # A move's index now depends on other firms' coefficients too.
        payoffs = p.payoffs.with_common_columns(p.seats.player, p.seats.player[p.lump_seat])
        return game._replace(primitives=dataclasses.replace(p, stakes=stakes, payoffs=payoffs), about=about)

    @property
    def holdings(self) -> dict[str, list[str]]:
        """The firms of each owner that has several."""
        holdings: dict[str, list[str]] = {}
        for firm, owner in self.owners.items():
            holdings.setdefault(owner, []).append(firm)
        return holdings

    @property
    def partial_stakes(self) -> dict[str, dict[str, float]]:
        """All the stakes of each firm that has one in a firm of another owner."""
        return {
            firm: stakes
            for firm, stakes in self.stakes.items()
            if any(self.owners.get(other, other) != self.owners.get(firm, firm) for other in stakes)
        }

    def describe(self) -> str:
        """Say in a sentence who owns what."""
        parts = [f"{owner} owns {' and '.join(firms)}" for owner, firms in self.holdings.items()]
        for firm, stakes in self.partial_stakes.items():
            weights = " and ".join(f"{weight:g} to {other}" for other, weight in stakes.items())
            parts.append(f"{firm} gives a weight of {weights}")
        return f"Owners: {'; '.join(parts) or 'every firm is on its own'}."


def with_owners(game: AnyGame, owners: Owners | None) -> AnyGame:
    """Return a game under a user's ``owners=``."""
    return game if owners is None else game.amended(Ownership.read(owners, game))


def _check_firms(named: Iterable[object], firms: Sequence[str]) -> None:
    """Refuse names that are not those of a game's named firms."""
    if not firms:
        raise SpecificationError("owners= needs named firms. Name the chains, and count the other firms with fringe=.")
    unknown = [name for name in dict.fromkeys(named) if name not in firms]
    if unknown:
        raise SpecificationError(
            f"owners= names {listing(unknown)}, but the named firms are {listing(firms, 30)}. The firms of a fringe "
            "have no owners."
        )


def _checked_owners(given: object) -> pd.Series:
    """Return a mapping from firms to their owners' names as a Series."""
    owners = given.to_dict() if isinstance(given, pd.Series) and given.index.is_unique else given
    if not isinstance(owners, Mapping) or not all(pd.api.types.is_scalar(x) and pd.notna(x) for x in owners.values()):
        raise SpecificationError(
            "owners= must map each of some firms to its owner, as in {'b': 'bc', 'c': 'bc'}, or be a DataFrame of "
            f"weights by firm and firm; got {given!r}."
        )
    return pd.Series({firm: str(owner) for firm, owner in owners.items()}, dtype=object)


def _check_namesakes(new: pd.Series, current: pd.Series) -> None:
    """Refuse an owner that is named after a firm which itself belongs to another, since that may mean two things."""
    after = {**current, **new}
    for firm, owner in new.items():
        if after.get(owner, owner) != owner:
            raise SpecificationError(
                f"In owners=, {firm!r} belongs to {owner!r}, which itself belongs to {after[owner]!r}. Give each firm "
                "its ultimate owner."
            )


def _checked_weights(given: pd.DataFrame) -> pd.DataFrame:
    """Return a table of weights as numbers. A blank leaves a weight as it is."""
    if given.index.has_duplicates or given.columns.has_duplicates:
        raise SpecificationError("owners= names a firm twice in its rows or its columns. Keep one for each firm.")
    weights = given.apply(pd.to_numeric, errors="coerce").astype(float)
    is_own = given.index.to_numpy()[:, None] == given.columns.to_numpy()
    is_valid = np.where(is_own, weights == 1, (weights >= 0) & np.isfinite(weights)) | given.isna().to_numpy()
    if not is_valid.all():
        row, column = np.argwhere(~is_valid)[0]
        raise SpecificationError(
            f"In owners=, {given.index[row]!r} gives {given.columns[column]!r} the weight {given.iat[row, column]}. "
            "A firm's weight on itself is 1, and its weight on another is a number that is not negative."
        )
    return weights


def _owners_from_weights(weights: pd.DataFrame, current: pd.Series) -> pd.Series:
    """Return each firm's owner. Firms share one if they have the same objective, and so have fully merged."""
    objective = weights.to_numpy() * (1 - np.eye(len(weights))) + np.eye(len(weights))
    _, group = np.unique(objective, axis=0, return_inverse=True)

    def name(firms: pd.Series) -> str:
        is_as_before = firms.index.equals(current.index[current == firms.iloc[0]])
        return str(firms.iloc[0]) if is_as_before else " + ".join(firms.index)

    return current.groupby(group.ravel()).transform(name)

"""Long, rough steps along a path of equilibria end where short, exact ones do."""

import numpy as np
import pytest

import ctnpl_sm as ct
from ctnpl_sm.equilibrium.solving import continuation

GAME = ct.entry_exit_game(["a", "b"], profit="0 + C(player) + rivals", entry="1")


def both_ways(seed):
    """Follow a random equilibrium of a fierce duopoly to other payoffs. Such a path often turns back."""
    rng = np.random.default_rng(seed)
    old, new = rng.uniform([0.5, 0.5, -5, -2.5], [2.5, 2.5, -1, -0.5], (2, 4))
    found = ct.find_equilibria(GAME, old, n_starts=3, seed=rng)
    path = continuation.homotopy(found[rng.integers(len(found))], GAME, new)
    return continuation.follow(*path), continuation._follow_any_path(*path)


@pytest.mark.slow
def test_quick_steps_never_hop_to_another_branch():
    quick, careful = zip(*map(both_ways, range(25)), strict=True)
    reached = np.array([share for share, _ in careful])
    assert 0 < (reached < 1).sum() < 20
    np.testing.assert_array_equal([share for share, _ in quick], reached)
    np.testing.assert_allclose([index for _, index in quick], [index for _, index in careful], atol=1e-7)

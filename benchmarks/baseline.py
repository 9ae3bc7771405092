"""The paper's own recipe, for the five-firm game: dense expm, numerical gradients and 20 iterations."""

import numpy as np
from scipy import linalg, optimize, special


def paper_recipe(panel, iterations=20):
    """Estimate (FC1..FC5, RS, RN, EC) from markets that are each seen twice."""
    states = np.arange(160)
    size, bits = states // 32 + 1, 2 ** np.arange(4, -1, -1)
    active, switched = (states[:, None] & bits > 0).astype(float), states[:, None] ^ bits
    nature = 0.2 * (np.eye(160, k=32) + np.eye(160, k=-32))
    observed = (panel["size"] - 1) * 32 + panel[[f"firm{i}" for i in range(1, 6)]] @ bits
    origin, target = observed.to_numpy().reshape(-1, 2).T

    flow, lump = np.zeros((2, 160, 5, 9))  # the last column is for the shocks, whose coefficient is 1
    flow[:, :, :5], flow[:, :, 5] = np.eye(5), size[:, None]
    flow[:, :, 6] = -np.log1p(active.sum(axis=1, keepdims=True) - active)
    flow *= active[:, :, None]
    lump[:, :, 7] = active - 1

    def generator(ccp):
        q = nature.copy()
        q[states[:, None], switched] = ccp
        return q - np.diag(q.sum(axis=1))

    def respond(theta, slopes):
        return special.expit(slopes @ np.append(theta, 1))

    def loss(theta, slopes):
        return -np.log(np.maximum(linalg.expm(generator(respond(theta, slopes)))[origin, target], 1e-300)).mean()

    ccp, theta = np.full((160, 5), 0.5), np.ones(8)
    for _ in range(iterations):
        payoffs = flow + ccp[:, :, None] * lump
        payoffs[:, :, 8] = special.entr(ccp) + special.entr(1 - ccp)
        values = np.linalg.solve(0.05 * np.eye(160) - generator(ccp), payoffs.reshape(160, -1)).reshape(flow.shape)
        slopes = lump + values[switched, np.arange(5)] - values
        theta = optimize.minimize(loss, theta, args=(slopes,), method="BFGS").x
        ccp = respond(theta, slopes)
    return theta

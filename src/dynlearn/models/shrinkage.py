"""Ridge regression whose ridges are those under which the data are likeliest (MacKay, 1992)."""

import numpy as np

FREE = -1  # the group of the terms that are not shrunk
ROUNDS, SETTLED = 30, 0.02  # at most; and the relative change of the ridges at which they end
# For each sample, of terms with unit variance. The least only keeps the equations solvable.
LEAST_RIDGE, FIRST_RIDGE, MOST_RIDGE = 1e-12, 1e-2, 1e4


def ridge_fit(terms: np.ndarray, targets: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    """The weights, `[k, outputs]`.

    Args:
        terms: `[samples, k]`.
        targets: `[samples, outputs]`.
        ridges: The factor on each squared weight, `[outputs, k]`.
    """
    gram, pulls = terms.T @ terms, targets.T @ terms
    pairs = zip(ridges, pulls, strict=True)
    return np.stack([np.linalg.solve(gram + np.diag(ridge), pull) for ridge, pull in pairs], 1)


def likeliest_ridges(terms: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The ridges `[outputs, k]`. A group of terms that explains nothing gets a huge one.

    The weights of a group, each over its output's noise, are taken to be drawn from one normal
    distribution. Its width is set to their mean square, counted over those that the data fix.

    Args:
        terms: `[samples, k]`, each with a variance of about one.
        targets: `[samples, outputs]`.
        groups: Of each weight, `[outputs, k]`: a number from 0, or `FREE`.
    """
    count, shrunk = len(terms), groups != FREE
    gram, pulls = terms.T @ terms, targets.T @ terms
    ridges = count * np.where(shrunk, FIRST_RIDGE, LEAST_RIDGE)
    for _ in range(ROUNDS if shrunk.any() else 0):
        weights, fixed = np.empty((2, *groups.shape))
        for i, ridge in enumerate(ridges):
            inverse = np.linalg.inv(gram + np.diag(ridge))
            weights[i], fixed[i] = inverse @ pulls[i], 1 - ridge * inverse.diagonal()
        errors = np.square(targets - terms @ weights.T).sum(0)
        noise = errors / (count - fixed.sum(1)).clip(1) + 1e-300
        squares = weights**2 / noise[:, None]
        number, total = (np.bincount(groups[shrunk], x[shrunk]) for x in (fixed, squares))
        found = np.where(total > 0, number / total.clip(1e-200), np.inf)
        found = found.clip(count * LEAST_RIDGE, count * MOST_RIDGE)[groups[shrunk]]
        settled = np.allclose(found, ridges[shrunk], rtol=SETTLED, atol=0)
        ridges[shrunk] = found
        if settled:
            break
    return ridges

"""Functions of several unknowns, along which their draws may fall into groups.

Each is continuous and is fitted to the first half of the draws, so it cannot open a valley among
the second half where the posterior has none. Matrices are (unknowns or views, draws).
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odevar.base.arrays import Floats

_DRAWS_PER_UNKNOWN = 5  # that a covariance needs
_MOST_FITTED = 2000  # draws
_STARTS, _ITERATIONS = 16, 16  # of the pursuit, for each contrast
_PAIRS, _MOST_CURVED = 3, 6  # unknowns
_NEIGHBOURS = 10


def joint_views(points: Floats, fewest: int) -> Iterator[Floats]:
    """The quicker first. A group has at least `fewest` draws in each half."""
    from scipy.spatial import KDTree

    fitted = min(points.shape[1] // 2, _MOST_FITTED)
    points = _standardised(points, fitted)
    if len(points) > (most := fitted // _DRAWS_PER_UNKNOWN):
        skewness, kurtosis = _shape(points[:, :fitted])
        points = points[np.argsort(-(4 * skewness**2 + kurtosis**2))[:most]]
    if len(points) < 2:
        return
    yield _pursued(points[:, :fitted]) @ points
    for rows in _entangled(points[:, :fitted]):
        white = (_whitening(points[rows, :fitted])[0] @ points[rows]).T
        clusters = _two_clusters(white[:fitted], fewest)
        yield np.array([KDTree(cluster).query(white)[0] for cluster in clusters])


def _standardised(points: Floats, fitted: int) -> Floats:
    """Without the rows that do not vary. Far outliers, which would rule, are moved in."""
    ordered = np.sort(points[:, :fitted], axis=1)
    low, high = ordered[:, [fitted // 500]], ordered[:, [-1 - fitted // 500]]
    varies = (low < high).ravel()
    low, high = low[varies], high[varies]
    unit = np.clip((points[varies] - low) / (high - low), -0.5, 1.5)
    unit -= unit[:, :fitted].mean(axis=1, keepdims=True)
    return np.asarray(unit / unit[:, :fitted].std(axis=1, keepdims=True))


def _shape(standard: NDArray[Any]) -> tuple[Floats, Floats]:
    """The skewness and the excess kurtosis."""
    squares = standard * standard
    return (squares * standard).mean(axis=1), (squares * squares).mean(axis=1) - 3


def _whitening(standard: Floats) -> tuple[Floats, Floats]:
    """The matrix that gives the principal components, each of sd 1, and their former sds."""
    variances, axes = np.linalg.eigh(standard @ standard.T / standard.shape[1])
    is_real = variances > 1e-13 * variances[-1]
    sds = np.sqrt(variances[is_real])[:, None]
    return axes.T[is_real] / sds, sds


def _unit(rows: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300))


def _pursued(standard: Floats) -> Floats:
    """Directions by FastICA (Hyvarinen 1999): unequal groups are skewed, and equal ones flat."""
    whitening, sds = _whitening(standard)
    white = (whitening @ standard).astype(np.float32)
    # Each component, each unknown, what the others leave of each unknown, and the whole's skew.
    skew = white @ ((white * white).sum(axis=0) - len(white))
    starts = _unit(np.vstack([np.eye(len(white)), (whitening * sds**2).T, whitening.T, skew]))
    skewness, kurtosis = _shape(starts.astype(np.float32) @ white)
    found = []
    for power, promise in ((2, np.abs(skewness)), (3, -kurtosis)):
        directions = starts[np.argsort(-promise)[:_STARTS]].astype(np.float32)
        for _ in range(_ITERATIONS):
            along = directions @ white
            contrast = along * along if power == 2 else along * (along * along - 3)
            directions = _unit(contrast @ white.T + np.float32(1e-6) * directions)
        found.append(directions)
    return np.vstack(found) @ whitening


def _entangled(standard: Floats) -> list[list[int]]:
    """The pairs whose dependence is least like a normal's, and all the unknowns if they are few."""
    from scipy.special import ndtri

    size, count = standard.shape
    z = np.empty(standard.shape, np.float32)
    levels = ndtri((np.arange(count) + 0.5) / count)
    np.put_along_axis(z, standard.argsort(axis=1), levels, axis=1)
    # Under a normal, Hermite's polynomials correlate only at equal degrees, as that power of rho.
    hermite = np.vstack([z, (z * z - 1) / 2**0.5, z * (z * z - 3) / 6**0.5], dtype=np.float32)
    moments = (hermite @ hermite.T / count).reshape(3, size, 3, size)
    rho = moments[0, :, 0].copy()
    for degree in range(3):
        moments[degree, :, degree] -= rho ** (degree + 1)
    firsts, seconds = np.triu_indices(size, 1)
    chosen = np.argsort(-(moments**2).sum(axis=(0, 2))[firsts, seconds])[:_PAIRS]
    pairs = [[int(firsts[pair]), int(seconds[pair])] for pair in chosen]
    return [*pairs, list(range(size))] if 2 < size <= _MOST_CURVED else pairs


def _two_clusters(points: Floats, fewest: int) -> list[Floats]:
    """For groups that no plane parts: by HDBSCAN's tree, without one link. Draws are rows here."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
    from scipy.spatial import KDTree

    count = len(points)
    lengths, neighbours = KDTree(points).query(points, _NEIGHBOURS + 1)
    radii = np.maximum(np.asarray(lengths)[:, -1], 1e-100)
    starts, ends = np.repeat(np.arange(count), _NEIGHBOURS + 1), np.ravel(neighbours)
    links = coo_array((np.maximum(radii[starts], radii[ends]), (starts, ends)), (count, count))
    tree = minimum_spanning_tree(links).tocoo()
    labels = connected_components(tree, directed=False)[1]
    if np.count_nonzero(np.bincount(labels) >= fewest) < 2:
        order = np.argsort(tree.data)
        rising = zip(
            *(part[order].tolist() for part in (tree.data, tree.row, tree.col)), strict=True
        )
        tree.data[order[_most_persistent(rising, radii.tolist(), fewest)]] = 0
        tree.eliminate_zeros()
        labels = connected_components(tree, directed=False)[1]
    return [points[labels == label] for label in np.argsort(-np.bincount(labels))[:2]]


def _most_persistent(
    rising: Iterable[tuple[float, int, int]], radii: list[float], fewest: int
) -> int:
    """The link that is longest against the densest spot of the sparser group that it joins."""
    leaders, sizes, best = list(range(len(radii))), [1] * len(radii), (0.0, 0)

    def leader(point: int) -> int:
        while leaders[point] != point:
            point = leaders[point]
        return point

    for link, (length, *ends) in enumerate(rising):
        small, large = sorted(map(leader, ends), key=sizes.__getitem__)
        if sizes[small] >= fewest:
            best = max(best, (length / max(radii[small], radii[large]), link))
        leaders[small], radii[large] = large, min(radii[small], radii[large])
        sizes[large] += sizes[small]
    return best[1]

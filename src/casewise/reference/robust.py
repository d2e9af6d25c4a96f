"""These are slow, direct versions of parts of the robust screen, for the tests to compare with."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize, stats

from casewise._types import Bools, Floats, Ints
from casewise.reference.gaussian import positive_chance


def addition(
    y: Floats, X: Floats, V: Floats, inside: Ints, subset: Ints, contrasts: Floats | None = None
) -> dict[str, float]:
    """Measure how far adding the rows `subset` moves the fit of the rows `inside`.

    The fit is by generalised least squares, with var(y) proportional to the fixed V. Returns the
    distance cd, its null mean, and its p-value by Imhof's method.
    """
    L = np.eye(X.shape[1]) if contrasts is None else contrasts

    def estimator(rows: Ints) -> Floats:
        weighted, to_coef = np.linalg.solve(V[np.ix_(rows, rows)], X[rows]), np.zeros(X.T.shape)
        to_coef[:, rows] = np.linalg.solve(weighted.T @ X[rows], weighted.T)
        return to_coef

    before, df = estimator(inside), len(inside) - X.shape[1]
    resid = (y - X @ before @ y)[inside]
    variance = resid @ np.linalg.solve(V[np.ix_(inside, inside)], resid) / df
    root = np.linalg.cholesky(L.T @ before @ V @ before.T @ L)
    change = np.linalg.solve(root, L.T @ (estimator(np.union1d(inside, subset)) - before))
    cd, weights = ((change @ y) ** 2).sum() / variance, np.linalg.eigvalsh(change @ V @ change.T)
    p_value = positive_chance(np.append(weights, np.full(df, -cd / df)))
    return {"cd": cd, "null_mean": weights.sum() * df / (df - 2), "p_value": p_value}


def settle(
    y: Floats,
    X: Floats,
    units: Sequence[Ints],
    start: Bools,
    *,
    least: int,
    concentrations: int,
    most_steps: int,
    consistency: float,
    cutoffs: Floats,
) -> tuple[Bools, Floats]:
    """Concentrate on the `least` best units, then take back all within the cut-off, repeatedly.

    A concentration step refits to the `least` units whose residuals are smallest for their size.
    `cutoffs` is indexed by the residual degrees of freedom, and `consistency` corrects the variance
    for the trimming. Returns the units inside, and their least-squares coefficients.
    """
    sizes = np.array([len(unit) for unit in units])

    def fit(inside: Bools) -> tuple[Floats, Floats]:
        rows = np.concatenate([unit for unit, kept in zip(units, inside, strict=True) if kept])
        coef = np.asarray(np.linalg.lstsq(X[rows], y[rows])[0])
        return coef, np.array([np.linalg.norm(y[unit] - X[unit] @ coef) for unit in units])

    def typical(lengths: Floats) -> float:
        # The median of a chi-square with k degrees of freedom is roughly k - 0.545.
        return float(np.sort(lengths / np.sqrt(sizes - 0.545))[least - 1])

    inside, (coef, lengths) = start, fit(start)
    for _ in range(concentrations):
        excess = lengths - typical(lengths) * np.sqrt(sizes)
        inside = excess <= np.sort(excess)[least - 1]
        coef, lengths = fit(inside)
    sd = typical(lengths)
    for _ in range(most_steps):
        df = int(np.clip(sizes[inside].sum() - X.shape[1], 1, len(cutoffs) - 1))
        excess = lengths - sd * np.sqrt(sizes)
        inside = excess <= max(sd * cutoffs[df], np.sort(excess)[least - 1])
        coef, lengths = fit(inside)
        sd = np.sqrt((lengths[inside] ** 2).sum() / consistency / (sizes[inside].sum() - len(coef)))
    return inside, coef


def tail_posterior(
    counts: Ints, edges: Floats, scales: Floats, dfs: Floats, prior: Floats, others: int, at: float
) -> tuple[float, float]:
    """Return the log evidence for c F(1, nu) within the bins, and the mean chance beyond `at`.

    The statistics that lie between successive `edges` number `counts`. Their law is c times an F
    with 1 and nu degrees of freedom, where nu is one of `dfs`, c is one of `scales`, and `prior`
    has a probability for each pair. `others` counts all the statistics below the last edge,
    including those below the first, and so says what share of the whole the bins hold.
    """
    joint, tails = np.empty((2, *prior.shape))
    for place, df in enumerate(dfs):
        law = stats.chi2(1) if np.isinf(df) else stats.f(1, df)
        beyond = law.sf(edges[:, None] / scales)
        with np.errstate(divide="ignore", invalid="ignore"):
            chances = -np.diff(beyond, axis=0) / (beyond[0] - beyond[-1])
            joint[place] = prior[place] * stats.multinomial.pmf(counts, counts.sum(), chances.T)
            below = (beyond[0] - beyond[-1]) * others / counts.sum()
            tails[place] = law.sf(at / scales) / (below + beyond[-1])
    joint, tails = np.nan_to_num(joint), np.nan_to_num(tails)
    ways = stats.multinomial.logpmf(counts, counts.sum(), np.full(len(counts), 1 / len(counts)))
    evidence = np.log(joint.sum()) - ways - counts.sum() * np.log(len(counts))
    return float(evidence), float((joint * tails).sum() / joint.sum())


def remote_rows(values: Floats, gap: float, most_share: float) -> list[int]:
    """Walk outwards from the median on each side, and return the rows beyond the first wide gap.

    A gap is wide if the distance from the median grows more than `gap` times across it. It counts
    only if one row, or at most `most_share` of the rows, lies beyond it.
    """
    median = sorted(values)[(len(values) - 1) // 2]
    distinct = sorted({abs(value - median) for value in values} - {0.0})
    rows = []
    for sign in (-1, 1) if distinct else ():
        distances, reach = sign * (values - median), distinct[(len(distinct) - 1) // 2]
        for distance in sorted(distances[distances > reach]):
            beyond = np.flatnonzero(distances >= distance).tolist()
            if distance > gap * reach and len(beyond) <= max(most_share * len(values), 1):
                rows += beyond
                break
            reach = distance
    return sorted(rows)


def likelihood_ratio_of_adding(
    deviance: Callable[[float], float], eta: float, variance: float, best_eta: float
) -> tuple[float, float]:
    """Add one row to a fit whose linear predictor there is normal, by a search along that line.

    The fit predicts `eta` for the row, with that `variance`, and the row's `deviance` is least at
    `best_eta`. Returns the likelihood-ratio statistic, and the square of the number of standard
    errors by which the prediction moves.
    """
    low, high = sorted([best_eta, min(max(eta, best_eta - 200), best_eta + 200)])

    def total(moved: float) -> float:
        return (moved - eta) ** 2 / variance + deviance(moved)

    least = optimize.minimize_scalar(total, bounds=(low, high), options={"xatol": 1e-10})
    return float(least.fun), float((least.x - eta) ** 2 / variance)

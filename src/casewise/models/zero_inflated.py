"""Zero-inflated counts. A row is a sure zero with the chance plogis(z'g), and otherwise a Poisson
or negative binomial count with the mean exp(x'b).

Its linear predictors are x'b, z'g, and the logarithm of any shape that is estimated.
"""

from dataclasses import dataclass, replace

import numpy as np

from casewise._errors import InputError, listing
from casewise._kernels.families.dispersion import saturated_sums
from casewise._runtime import Job
from casewise._text import counted, number
from casewise._types import Bools, Floats
from casewise.core.aliases import Aliases
from casewise.core.design import Design, row_name
from casewise.core.family import Family
from casewise.core.fit import Fit
from casewise.core.kinds import REGRESSION, ZERO_PREFIX, FitRequest, ModelKind, then_robust_errors
from casewise.core.predictors import Predictor
from casewise.core.shares import Part, SharePredictor
from casewise.models.equations.definition import (
    EquationRows,
    RowTerms,
    SimulatedEquations,
    row_offsets,
    row_weights,
    separate_loadings,
)
from casewise.models.equations.fit import fit_equations
from casewise.models.equations.responses import constant_columns, least_squares
from casewise.models.equations.solver import predictors_at

COUNT_FAMILIES = ("poisson", "negative_binomial")
SHAPE = "log(shape)"
REACH = 30.0  # of the log mean, beyond which the log-likelihood goes on as a straight line
WIDE = 30.0  # the standard deviation of a count, beyond which its law is not tabulated
SERIES = 12  # terms of the information on the shape


def _logistic(t: Floats) -> tuple[Floats, Floats, Floats]:
    """Return plogis(t), plogis(-t) and log(1 + exp(t)), each with all its digits."""
    odds = np.exp(-np.minimum(np.abs(t), 230)) * (np.abs(t) < 230)  # tiny numbers are slow
    more = 1 / (1 + odds)
    less, above = odds * more, t > 0
    softplus = np.maximum(t, 0) + np.log1p(odds)
    return np.where(above, more, less), np.where(above, less, more), softplus


def _count_quantiles(chances: Floats, means: Floats, shape: float) -> Floats:
    """Invert each row's law at its chances. A widely spread law is taken as a shifted gamma."""
    from scipy import special

    variances, growths = means * (1 + means / shape), 1 + 2 * means / shape

    def of_gamma(rows: Bools | slice, at: Floats) -> Floats:  # which has the same three moments
        order, unit = (4 * variances / growths**2)[rows, None], growths[rows, None] / 2
        return np.rint(means[rows, None] + unit * (special.gammaincinv(order, at) - order)).clip(0)

    ends = of_gamma(slice(None), np.column_stack([chances.min(axis=1), chances.max(axis=1)]))
    margins, is_wide = np.ceil(3 + np.sqrt(variances)), variances > WIDE**2
    least = (ends[:, 0] - margins).clip(0)
    widths = np.where(is_wide, 0, ends[:, 1] + margins - least).astype(np.intp)
    owners, starts = np.repeat(np.arange(len(means)), widths), np.cumsum(widths) - widths
    counts = least[owners] + np.arange(len(owners)) - starts[owners]
    if np.isinf(shape):
        table = special.pdtr(counts, means[owners])
    else:
        table = special.betainc(shape, counts + 1, (shape / (shape + means))[owners])
    rows = np.arange(len(means))[:, None]
    y = (least - starts)[:, None] + (table + 2 * owners).searchsorted(chances + 2 * rows)
    y[is_wide] = of_gamma(is_wide, chances[is_wide])
    return np.asarray(y)


@dataclass(frozen=True, eq=False)
class ZeroInflated(SimulatedEquations, tag="zero inflated"):
    """X has the columns of the counts, those of the zeros, and ones for any estimated shape."""

    family: Family
    count_columns: int
    zero_columns: int
    shape: float | None  # None if it is estimated, and infinite for Poisson counts
    discrete = logarithmic = multimodal = True

    def names(self, design: Design) -> tuple[str, ...]:
        return design.names + (SHAPE,) * (self.shape is None)

    def rows(self, design: Design) -> EquationRows:
        y, matrices = np.array(design.used(design.y)), self.matrices(0)
        if (bad := (y < 0) | (y != np.rint(y))).any():
            row = row_name(int(design.sample.positions[np.argmax(bad)]), design.sample.index)
            raise InputError(
                f"{design.response} is {y[np.argmax(bad)]:g} at {row}. A zero-inflated model needs"
                " a count, which is whole and never negative. For a rate, give the count, and the"
                " exposure as offset(log(t))."
            )
        X = np.ones((len(y), matrices[-1].stop))
        X[:, : len(design.names)] = design.used(design.X)
        return EquationRows(X, y, row_weights(design), row_offsets(design, len(matrices)))

    def matrices(self, columns: int) -> list[slice]:
        first, second = self.count_columns, self.count_columns + self.zero_columns
        both = [slice(0, first), slice(first, second)]
        return both + [slice(second, second + 1)] * (self.shape is None)

    def loadings(self, columns: int) -> Floats:
        return separate_loadings(self.matrices(columns))

    def start(self, rows: EquationRows) -> Floats:
        counts, zeros, *shape = self.matrices(0)
        logs, is_zero = np.log(np.maximum(rows.y, 0.5)) - rows.offsets[:, 0], rows.y == 0
        return np.concatenate([
            least_squares(rows.X[:, counts], logs, rows.weights * np.where(is_zero, 0.1, 1))[0],
            least_squares(rows.X[:, zeros], np.where(is_zero, 1.0, -2.0), rows.weights)[0],
            np.zeros(len(shape)),
        ])  # fmt: skip

    def _shape_at(self, coef: Floats) -> float:
        return float(np.exp(coef[-1].clip(-50, 50))) if self.shape is None else self.shape

    def _count_terms(self, eta: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the count's log chance, its k x n scores and its k x k x n Jacobians."""
        from scipy import special

        (n, k), log_means = eta.shape, eta[:, 0].clip(-200, REACH)
        means, scores, jacobians = np.exp(log_means), np.zeros((k, n)), np.zeros((k, k, n))
        shapes = np.exp(eta[:, 2].clip(-50, 50)) if self.shape is None else np.array([self.shape])
        # The gamma functions are slow, so they are looked up if the rows share their shape.
        is_shared = n > 0 and shapes.min() == shapes.max() and y.max() < n
        values = np.arange(y.max() + 1) if is_shared else np.ascontiguousarray(y)
        places = y.astype(np.intp) if is_shared else slice(None)
        logs = y * log_means - special.gammaln(values + 1)[places]
        if self.shape == np.inf:
            scores[0], jacobians[0, 0], logs = y - means, means, logs - means
        else:
            each, alphas = np.arange(len(values)), np.resize(1 / shapes, len(values))
            kind, ones = self.family.kind, np.ones(len(values))
            value, first, second = saturated_sums(kind, values, ones, each, each + 1, alphas)
            own, shrink = shapes + y, 1 / (shapes + means)
            z = (y - means) * shrink
            log_ratio = np.where(z > -0.5, np.log1p(z.clip(-0.5)), np.log(own * shrink))
            logs += value[places] + own * log_ratio - y
            scores[0], jacobians[0, 0] = shapes * z, shapes * shrink * own * (means * shrink)
            if self.shape is None:
                slope, bend = shapes * (log_ratio - z), (alphas * (first + alphas * second))[places]
                scores[2] = slope - (alphas * first)[places]
                jacobians[2, 2] = -slope - scores[0] ** 2 / own - bend
                jacobians[0, 2] = jacobians[2, 0] = -scores[0] * means * shrink
        return logs + (eta[:, 0] - log_means) * scores[0], scores, jacobians

    def terms(self, eta: Floats, y: Floats) -> RowTerms:
        logs, scores, jacobians = self._count_terms(eta, y)
        sure, unsure, softplus = _logistic(eta[:, 1])
        # These are the same chances, given the response.
        was_sure, was_counted, gain = _logistic(np.where(y == 0, eta[:, 1] - logs, -np.inf))
        logliks = np.where(was_sure > 0.5, eta[:, 1] - np.log(was_sure), logs + gain) - softplus
        jacobians *= was_counted
        jacobians[1, 1] = sure * unsure
        scores[1] = -1.0
        jacobians -= was_sure * was_counted * scores[:, None] * scores
        scores *= was_counted
        scores[1] = was_sure * unsure - was_counted * sure
        return RowTerms(scores.T, jacobians.T, logliks)

    def information(self, rows: EquationRows, coef: Floats, terms: RowTerms) -> Floats:
        """Return the expected Jacobians. Their entry for the shape is within a few percent."""
        from scipy import special

        eta = predictors_at(self, rows, coef)
        logs, scores, information = self._count_terms(eta, np.zeros(len(eta)))
        (sure, unsure, _), means = _logistic(eta[:, 1]), np.exp(eta[:, 0].clip(-200, REACH))
        shape = self._shape_at(coef)
        information[:] = 0.0
        information[0, 0] = unsure * means / (1 + means / shape)
        if self.shape is None:
            # Fisher's series in mean / (mean + shape), whose last term makes up its sum at 1.
            orders = np.arange(1, SERIES + 1)
            series = np.cumprod(orders / (shape + orders)) * shape / (orders + 1)
            whole = shape**2 * special.polygamma(1, shape) - shape if shape < 1e4 else series.sum()
            series = np.append(series, whole - series.sum())
            share = means / (means + shape)
            information[2, 2] = unsure * share**2 * np.polyval(series[::-1], share)
        information[1, 1], scores[1] = sure * unsure, -1.0
        information -= sure * _logistic(eta[:, 1] - logs)[1] * scores[:, None] * scores
        return np.ascontiguousarray((information * rows.weights).T)

    def quantiles(self, coef: Floats, rows: EquationRows, chances: Floats) -> Floats:
        eta = predictors_at(self, rows, coef)
        sure, unsure, _ = _logistic(eta[:, 1:2])
        of_counts = ((chances - sure) / np.maximum(unsure, 1e-100)).clip(0, 1 - 1e-15)
        shape = self._shape_at(coef)
        means = np.exp(eta[:, 0].clip(-200, REACH))
        return _count_quantiles(of_counts, means, shape if shape < 1e6 else np.inf)

    def predictor(self, aliases: tuple[Aliases | None, ...]) -> Predictor:
        first, count = self.count_columns, self.matrices(0)[-1].stop
        parts = Part(0, 0, first, aliases[0]), Part(first, first, self.zero_columns, aliases[1])
        return SharePredictor("log", parts=parts, coefficients=count)

    def describe(self, rows: EquationRows) -> str:
        return counted(int((rows.y == 0).sum()), "zero")

    def separation(self, names: list[str]) -> str:
        others = [name for name in names if name != SHAPE]
        of_zeros = [name for name in others if name.startswith(ZERO_PREFIX)]
        sentences = [f"The estimate of {listing(names)} is infinite, and its error means nothing."]
        if SHAPE in names:
            sentences += ["The counts show no overdispersion, so give family='poisson'."]
        if len(of_zeros) == self.zero_columns == 1:
            sentences += ["The counts explain all the zeros, so leave out zero=."]
        elif of_zeros:
            sentences += [
                "Some rows have no more zeros than the counts explain, or have only zeros. Use"
                " fewer terms in zero=."
            ]
        if len(of_zeros) < len(others):
            sentences += ["Some group has only zeros. Merge it with another, or leave it out."]
        return " ".join(sentences)


@then_robust_errors
def _estimate(design: Design, request: FitRequest, job: Job) -> Fit:
    family = request.exponential_family
    if family.name not in COUNT_FAMILIES or family.link != "log":
        raise InputError(
            "zero is for counts with a log link. Give family='poisson' or 'negative_binomial', and"
            " no link; or leave out zero."
        )
    zeros = int((design.used(design.y) == 0).sum())
    if zeros in (0, design.rows):
        remedy = "Check the response" if zeros else "Leave out zero"
        raise InputError(
            f"{design.response} is {'always' if zeros else 'never'} 0, so there is no zero"
            f" inflation to estimate. {remedy}."
        )
    shape = np.inf if family.name == "poisson" else request.shape
    last = design.inputs["zero_columns"]
    equations = ZeroInflated(family, len(design.names) - last, last, shape and float(shape))
    title = "Poisson" if shape == np.inf else "negative binomial"
    fit = fit_equations(equations, design, f"Zero-inflated {title} regression", job)
    others = (*constant_columns(design), *range(len(design.names), len(fit.names)))
    parts = {k < len(design.names) - last for k in range(len(fit.names)) if k not in others}
    kinds = " or ".join("rate" if is_count else "odds" for is_count in sorted(parts)[::-1])
    line = f"Shape {'fixed at ' * bool(shape)}{number(shape or np.exp(fit.coef[-1]))}"
    return replace(
        fit,
        _ratio_name=kinds and f"{kinds} ratio",
        _intercepts=others,
        _spread_line=line * (shape != np.inf),
    )


ZERO_INFLATED = ModelKind(
    title="a zero-inflated model",
    how="giving zero='~ 1'",
    needs=frozenset({"zero"}),
    takes=REGRESSION | {"family"},
    estimate=_estimate,
    remedies={"absorbed": "The terms for the zeros go in zero=, and not after a bar."},
)

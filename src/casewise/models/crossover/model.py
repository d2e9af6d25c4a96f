"""The 2x2 cross-over trial, whose subjects' sums and differences are two independent samples."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casewise._arrays import as_vector, check_length, shared_index
from casewise._dates import as_times
from casewise._errors import InputError, listing, suggestion
from casewise._grouping import Grouping, group
from casewise._labels import places_among
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._types import Array, Bools, Floats, Ints
from casewise.core.arguments import BatchReader, by_name
from casewise.core.basis import orthonormalise
from casewise.core.batches import with_new_levels
from casewise.core.design import Design, Source, prepare, row_name
from casewise.core.fit import checked_scale
from casewise.models.gls.model import GlsModel, fitted_fields
from casewise.models.gls.structures import Exchangeable

NAMES = ("mean", "period", "treatment", "carry-over")
# For each sequence, test first and then reference first: from its [sum, difference] to the
# coefficients, as Hao, von Rosen and von Rosen code them.
TO_COEF = np.array([[[1 / 4, 0], [0, 1 / 2], [0, side / 2], [side, 0]] for side in (1, -1)])
TO_SUM_AND_DIFFERENCE = np.array([[1.0, 1.0], [1.0, -1.0]])


@dataclass(frozen=True, eq=False)
class Trial(Stored, tag="crossover trial"):
    """The complete subjects, in order of first appearance."""

    sequence: Ints  # 0 if the test treatment came first
    means: Floats  # sequences x [sum, difference]
    resid: Floats  # subjects x [sum, difference]
    treatments: tuple[str, str]  # test, reference

    @property
    def counts(self) -> Ints:
        return np.bincount(self.sequence, minlength=2)

    @property
    def squares(self) -> Floats:
        return np.asarray(np.einsum("ij,ij->j", self.resid, self.resid))

    @property
    def variances(self) -> Floats:
        """The ML variances of a subject's sum and difference."""
        return self.squares / len(self.resid)


@dataclass(frozen=True, eq=False)
class CrossoverArrays(BatchReader, tag="crossover arrays"):
    log: bool
    treatments: tuple[Any, Any]  # reference, test
    periods: tuple[Any, ...]  # in their order; none if they were dates

    def read(self, new: Any, job: Job) -> Design:
        given = by_name(new, ["y", "subject", "period", "treatment"], ())
        values, index, who, when, what = _checked(**given, log=self.log)
        test = _sides(what, self.treatments, "treatment")
        if self.periods or not len(when.labels):
            second = _sides(when, self.periods, "period")
        elif (dates := _dates_of(when)) is not None:
            second = np.where(when.codes < 0, -1, _is_later(dates, when, who))
        else:
            raise InputError("The fit's periods were dates, so the batch's must be too.")
        row_of = _complete_pairs(values, who, second, test)
        design = _design(values, self.log, row_of, who, second, test, index, job)
        unseen = ((test < 0) & (what.codes >= 0)) | ((second < 0) & (when.codes >= 0))
        return with_new_levels(design, unseen)


def _sides(given: Grouping, two: tuple[Any, ...], name: str) -> Ints:
    """Return which of two labels each row has, as 0 or 1, or -1 if it has neither."""
    return np.append(places_among(given.labels, two, name), -1)[given.codes]


def _checked(
    y: Any, subject: Any, period: Any, treatment: Any, log: bool
) -> tuple[Floats, Any, Grouping, Grouping, Grouping]:
    values = as_vector(y, "y")
    index = shared_index(None, y=y, subject=subject, period=period, treatment=treatment)
    who, when = group(subject, "subject"), group(period, "period")
    what = group(treatment, "treatment")
    for name, labels in (("subject", who), ("period", when), ("treatment", what)):
        check_length(len(labels.codes), name, len(values), "y")
    if (bad := np.isinf(values) | (log & (values <= 0))).any():
        row = int(np.argmax(bad))
        needs = "a finite value above 0, for its logarithm" if log else "a finite value"
        raise InputError(f"y is {values[row]:g} at {row_name(row, index)}. It needs {needs}.")
    return values, index, who, when, what


def _complete_pairs(values: Floats, who: Grouping, second: Ints, test: Ints) -> Ints:
    """Return the rows of the two periods, for each subject that has both."""
    rows = np.flatnonzero((who.codes >= 0) & (second >= 0) & (test >= 0))
    for name, side in (("period", second), ("treatment", test)):
        twice = np.bincount(2 * who.codes[rows] + side[rows]) > 1
        if twice.any():
            raise InputError(
                f"Subject {who.labels[np.argmax(twice) // 2]} has the same {name} twice, so this is"
                " not a 2x2 cross-over. Each subject needs a label of its own."
            )
    rows = rows[~np.isnan(values[rows])]
    row_of = np.full((len(who.labels), 2), -1)
    row_of[who.codes[rows], second[rows]] = rows
    return np.asarray(row_of[(row_of >= 0).all(axis=1)])


def _design(
    values: Floats,
    log: bool,
    row_of: Ints,
    who: Grouping,
    second: Ints,
    test: Ints,
    index: Any,
    job: Job,
) -> Design:
    used, X = np.full(len(values), np.nan), np.ones((len(values), 4))
    used[row_of] = np.log(values[row_of]) if log else values[row_of]
    X[:, 1], X[:, 2] = 0.5 - second, test - 0.5
    X[:, 3] = X[:, 1] * X[:, 2]
    source = Source(index=index)
    return prepare(
        used, X, groups=who, names=NAMES, source=source, least_rows=0, threads=job.threads
    )


def crossover_model(
    y: Any, subject: Any, period: Any, treatment: Any, reference: Any, log: bool, job: Job
) -> tuple[GlsModel, Trial, CrossoverArrays, tuple[str, ...]]:
    """Return the model, the trial, the reader of its batches, and remarks on the input."""
    values, index, who, when, what = _checked(y, subject, period, treatment, log)
    later, periods, remarks = _second_period(period, when, who)
    treatments = _treatments(_two(what, who, "treatment"), reference)
    second, test = np.where(when.codes < 0, -1, later), _sides(what, treatments, "treatment")
    row_of = _complete_pairs(values, who, second, test)
    design = _design(values, log, row_of, who, second, test, index, job)
    design = replace(design, sample=design.sample.surveyed(design.columns(), np.zeros((2, 0))))
    X, used, names = design.X, design.y, (str(treatments[1]), str(treatments[0]))
    trial = _trial(used[row_of], 1 - test[row_of[:, 0]], names)
    white, coordinates = orthonormalise(X, used, row_of.ravel(), None, job)
    total, difference = trial.variances
    structure = Exchangeable(
        np.arange(row_of.size) // 2,
        np.tile([0.0, 1.0], row_of.size // 2),
        np.array([(total - difference) / (total + difference)]),
    )
    scale = checked_scale(design, coordinates, unbiased=False)
    model = GlsModel(
        **fitted_fields(white, structure, coordinates, scale, job, estimated=True),
        place_of=np.argsort(row_of.ravel(), kind="stable"),
        sample=design.sample,
        clusters=who,
        variance_names=("total",),
    )
    if incomplete := len(who.labels) - len(row_of):
        remarks.insert(0, f"{incomplete:,} incomplete subject(s) are left out.")
    return model, trial, CrossoverArrays(log, treatments, periods), tuple(remarks)


def _two(labels: Grouping, who: Grouping, name: str) -> Grouping:
    if len(labels.labels) == 2:
        return labels
    culprit = ""
    if len(labels.labels) > 2:
        rarest = np.argmin(np.bincount(labels.codes + 1)[1:])
        owner = who.labels[who.codes[np.argmax(labels.codes == rarest)]]
        culprit = f" Subject {owner} has {name} {labels.labels[rarest]}."
    raise InputError(
        f"A 2x2 cross-over has two {name}s, and here are {listing(labels.labels)}.{culprit}"
    )


def _dates_of(when: Grouping) -> Array | None:
    dates = as_times(when.labels, "period")
    return dates if dates is not None and dates.dtype.kind == "M" else None


def _is_later(dates: Array, when: Grouping, who: Grouping) -> Bools:
    """Tell whether each row is after its subject's earliest."""
    rows = np.flatnonzero((when.codes >= 0) & (who.codes >= 0))
    earliest = np.full(len(who.labels), dates.max())
    np.minimum.at(earliest, who.codes[rows], dates[when.codes[rows]])
    return np.asarray(dates[when.codes] > earliest[who.codes])


def _second_period(
    period: Any, when: Grouping, who: Grouping
) -> tuple[Bools, tuple[Any, ...], list[str]]:
    """Mark the rows of the second period: by a categorical's order, else by date, number or text.

    Also returns the periods in order, unless they are dates, and a remark if the order is a guess.
    """
    categorical = str(getattr(period, "dtype", "")) == "category"
    dates = None if categorical else as_times(when.labels, "period")
    dated = dates is not None and dates.dtype.kind == "M"
    if dates is not None and dated and len(dates) > 2:
        remark = "Each subject's earlier date is taken for its first period."
        return _is_later(dates, when, who), (), [remark]
    labels, guessed = _two(when, who, "period").labels.tolist(), False
    try:
        keys: Any = list(map(float, labels)) if dates is None else dates
    except (TypeError, ValueError):
        # Day 8 comes before Day 15.
        keys = [re.sub(r"\d+", lambda run: run[0].zfill(20), str(label)) for label in labels]
        guessed = isinstance(labels[0], str)
    first = int(keys[1] < keys[0])
    if categorical:
        accessor = getattr(period, "cat", period)
        places = accessor.categories.get_indexer(when.labels)
        # Categories that were merely sorted as text put Day 15 first.
        as_text = places[first] > places[1 - first] and str(labels[first]) > str(labels[1 - first])
        guessed = as_text and not accessor.ordered
        first = int(places[1] < places[0])
    remark = (
        f"Period {when.labels[first]} is taken to come before {when.labels[1 - first]}."
        " If it does not, number the periods."
    )
    periods = () if dated else (when.labels[first], when.labels[1 - first])
    return when.codes != first, periods, [remark] if guessed else []


def _treatments(what: Grouping, reference: Any) -> tuple[Any, Any]:
    """Return the labels of the reference and of the test treatment."""
    labels = what.labels.tolist()
    texts = list(map(str, labels))
    if reference not in labels and str(reference) not in texts:
        raise InputError(
            f"reference is {reference!r}, which is no treatment. {suggestion(reference, labels)}"
        )
    place = labels.index(reference) if reference in labels else texts.index(str(reference))
    return labels[place], labels[1 - place]


def _trial(pairs: Floats, sequence: Ints, treatments: tuple[str, str]) -> Trial:
    if np.bincount(sequence, minlength=2).min() < 2:
        raise InputError("Too few subjects: each sequence needs at least two that are complete.")
    centre = np.median(pairs[:1000])
    both = (pairs - centre) @ TO_SUM_AND_DIFFERENCE
    means = np.array([both[sequence == k].mean(axis=0) for k in (0, 1)])
    trial = Trial(sequence, means + np.array([2 * centre, 0]), both - means[sequence], treatments)
    if trial.variances.min() <= 1e-15 * trial.variances.max() + (1e-15 * centre) ** 2:
        raise InputError("The subjects' sums, or their differences, do not vary within sequence.")
    return trial

"""Public data for the examples, each as a dict of NumPy columns.

SOURCES.md, beside this file, gives each set's source and terms, which are not casewise's own.
"""

import csv
from contextlib import suppress
from importlib import resources

import numpy as np

from casewise._types import Array

__all__ = [
    "carrots",
    "cigarettes",
    "dental",
    "exam",
    "hbk",
    "infant_mortality",
    "leukaemia",
    "lung",
    "recidivism",
    "teacher_expectancy",
]


def _load(name: str) -> dict[str, Array]:
    text = resources.files(__name__).joinpath(f"{name}.csv").read_text(encoding="utf-8")
    header, *rows = csv.reader(text.splitlines())
    return {
        title: _narrowest(np.array(cells))
        for title, cells in zip(header, zip(*rows, strict=True), strict=True)
    }


def _narrowest(cells: Array) -> Array:
    for dtype in (np.int64, np.float64):
        with suppress(ValueError):
            return cells.astype(dtype)
    return cells


def carrots() -> dict[str, Array]:
    """Load the ratings that 103 Danish consumers each gave to 12 kinds of carrot.

    Returns
    -------
    dict of ndarray of shape (1236,)
        `Preference` (float) from 1 to 7, of which three are missing; the labels `Consumer` (int)
        and `Product` (str); and `sens1` and `sens2` (float), which describe the product.

    Notes
    -----
    Consumers and products are crossed [1]_. A trained panel tasted the products, and the two
    covariates are principal components of its scores. The data have their own terms:
    see SOURCES.md, beside this module.

    References
    ----------
    .. [1] Kuznetsova, A., Brockhoff, P. B. and Christensen, R. H. B. (2017). lmerTest package:
       tests in linear mixed effects models. Journal of Statistical Software 82(13), 1-26.

    Examples
    --------
    >>> import casewise as cw
    >>> len(set(cw.datasets.carrots()["Product"]))
    12
    """
    return _load("carrots")


def cigarettes() -> dict[str, Array]:
    """Load cigarette sales, prices and taxes in 48 US states, in 1985 and 1995.

    Returns
    -------
    dict of ndarray of shape (96,)
        `state` (str) and `year` (int); `packs` sold for each person; the `price` and the excise
        `tax` of a pack, and `taxs`, which adds sales tax; and `cpi`, `population` and `income`.

    Notes
    -----
    Taxes serve as instruments for the price [1]_. The data have their own terms: see SOURCES.md,
    beside this module.

    References
    ----------
    .. [1] Stock, J. H. and Watson, M. W. (2007). Introduction to Econometrics, 2nd edition. Addison
       Wesley.

    Examples
    --------
    >>> import casewise as cw
    >>> len(set(cw.datasets.cigarettes()["state"]))
    48
    """
    return _load("cigarettes")


def dental() -> dict[str, Array]:
    """Load the dental measurements of 27 children at four ages.

    Returns
    -------
    dict of ndarray of shape (108,)
        `distance` (float) in mm, `age` (int) in years, and the labels `Subject` and `Sex` (str).

    Notes
    -----
    16 boys and 11 girls were measured at 8, 10, 12 and 14 [1]_. The rows come child after child.
    The data have their own terms: see SOURCES.md, beside this module.

    References
    ----------
    .. [1] Potthoff, R. F. and Roy, S. N. (1964). A generalized multivariate analysis of variance
       model useful especially for growth curve problems. Biometrika 51, 313-326.

    Examples
    --------
    >>> import casewise as cw
    >>> cw.datasets.dental()["distance"].reshape(27, 4).mean(axis=0).round(1)
    array([22.2, 23.2, 24.6, 26.1])
    """
    return _load("dental")


def exam() -> dict[str, Array]:
    """Load the exam scores of 4,059 pupils in 65 Inner London schools.

    Returns
    -------
    dict of ndarray of shape (4059,)
        `normexam` (float) is the normalised exam score, `standLRT` (float) the standardised
        reading score at intake, and `school` (int) the cluster. The other columns are `student`
        (int), `schavg` (float), and `sex`, `intake`, `vr`, `schgend` and `type` (str).

    Notes
    -----
    The schools [1]_ have from 2 to 198 pupils, so their raw distances are hard to compare. The
    data have their own terms: see SOURCES.md, beside this module.

    References
    ----------
    .. [1] Goldstein, Rasbash and others (1993). A multilevel analysis of school examination
       results. Oxford Review of Education 19, 425-433.

    Examples
    --------
    >>> import numpy as np, casewise as cw
    >>> _, sizes = np.unique(cw.datasets.exam()["school"], return_counts=True)
    >>> len(sizes), int(sizes.min()), int(sizes.max())
    (65, 2, 198)
    """
    return _load("exam")


def hbk() -> dict[str, Array]:
    """Load Hawkins, Bradu and Kass's artificial regression data.

    Returns
    -------
    dict of ndarray of shape (75,)
        The covariates `X1`, `X2` and `X3`, and the response `Y`, all float.

    Notes
    -----
    Rows 0 to 9 are outliers of high leverage that hide each other [1]_. Rows 10 to 13 have high
    leverage too, but follow the model. The data have their own terms: see SOURCES.md, beside this
    module.

    References
    ----------
    .. [1] Hawkins, Bradu and Kass (1984). Location of several outliers in multiple regression data
       using elemental sets. Technometrics 26, 197-208.

    Examples
    --------
    Single deletions point at the four good rows:

    >>> import casewise as cw
    >>> cw.deletion(cw.fit("Y ~ X1 + X2 + X3", cw.datasets.hbk())).top(4).labels
    array([13, 11, 10, 12])
    """
    return _load("hbk")


def infant_mortality() -> dict[str, Array]:
    """Load the infant mortality and income of 105 countries, around 1970.

    Returns
    -------
    dict of ndarray of shape (105,)
        `infant` (float), deaths in 1,000 live births, of which four are missing; `income` (int), in
        US dollars a head; and `country`, `region` and `oil` (str), which is "yes" for an exporter.

    Notes
    -----
    The data were printed in a newspaper, and used to teach exploratory analysis [1]_. Some values
    are doubtful. They have their own terms: see SOURCES.md, beside this module.

    References
    ----------
    .. [1] Leinhardt, S. and Wasserman, S. S. (1979). Exploratory data analysis: an introduction to
       selected methods. In Sociological Methodology 1979. Jossey-Bass.

    Examples
    --------
    >>> import casewise as cw
    >>> int((cw.datasets.infant_mortality()["oil"] == "yes").sum())
    9
    """
    return _load("infant_mortality")


def leukaemia() -> dict[str, Array]:
    """Load the expression of 12,625 probes in 79 adults with B-cell acute lymphoblastic leukaemia.

    Returns
    -------
    dict of ndarray
        `expression` (float) of shape (79, 12625), on the log2 scale, and its columns' `probe`
        (str). For each row: `sample` (str); `bcr_abl` (int), which is 1 with the BCR/ABL fusion
        gene and 0 with no known abnormality; and `age` (float), of which three are missing.

    Notes
    -----
    These are the usual subset of the arrays of [1]_, rounded to steps of 1/4096. The data have
    their own terms: see SOURCES.md, beside this module.

    References
    ----------
    .. [1] Chiaretti, S. and others (2004). Gene expression profile of adult T-cell acute
       lymphocytic leukemia identifies distinct subsets of patients with different response to
       therapy and survival. Blood 103(7).

    Examples
    --------
    >>> import casewise as cw
    >>> cw.datasets.leukaemia()["expression"].shape
    (79, 12625)
    """
    with resources.files(__name__).joinpath("leukaemia.npz").open("rb") as file:
        arrays = dict(np.load(file))
    matrix = {"expression": arrays["steps"] / 4096, "probe": arrays["probe"].astype(str)}
    return _load("leukaemia") | matrix


def lung() -> dict[str, Array]:
    """Load the survival of 228 patients with advanced lung cancer.

    Returns
    -------
    dict of ndarray of shape (228,)
        `time` (int), in days, and `status` (int), 2 for a death and 1 if censored; `age` and `sex`
        (int), which is 1 for a man. The others are float, with some missing: `inst`, which is the
        institution; the performance scores `ph.ecog`, `ph.karno` and `pat.karno`; `meal.cal` and
        `wt.loss`.

    Notes
    -----
    They are from the North Central Cancer Treatment Group [1]_, and have their own terms: see
    SOURCES.md, beside this module.

    References
    ----------
    .. [1] Loprinzi, C. L. and others (1994). Prospective evaluation of prognostic variables from
       patient-completed questionnaires. Journal of Clinical Oncology 12, 601-607.

    Examples
    --------
    >>> import casewise as cw
    >>> int((cw.datasets.lung()["status"] == 2).sum())
    165
    """
    return _load("lung")


def recidivism() -> dict[str, Array]:
    """Load 100 effects from 17 studies of reoffending by young people with a mental disorder.

    Returns
    -------
    dict of ndarray of shape (100,)
        `yi` (float), a standardised mean difference from those with no disorder, and `vi` (float),
        its sampling variance; `study` (int), and `esid` (int), which numbers a study's effects;
        and `deltype` (str), the kind of offence.

    Notes
    -----
    The studies were gathered by Assink and others [1]_. The data have their own terms: see
    SOURCES.md, beside this module.

    References
    ----------
    .. [1] Assink, M. and Wibbelink, C. J. M. (2016). Fitting three-level meta-analytic models in
       R: a step-by-step tutorial. The Quantitative Methods for Psychology 12, 154-174.

    Examples
    --------
    >>> import casewise as cw
    >>> len(set(cw.datasets.recidivism()["study"]))
    17
    """
    return _load("recidivism")


def teacher_expectancy() -> dict[str, Array]:
    """Load 19 experiments on whether a teacher's expectations raise a pupil's IQ.

    Returns
    -------
    dict of ndarray of shape (19,)
        `yi` (float), a standardised mean difference, and `vi` (float), its sampling variance;
        `weeks` (int) for which the teachers had known the pupils; `study` and `year` (int), and
        `author` (str).

    Notes
    -----
    The studies were gathered by Raudenbush [1]_. The data have their own terms: see SOURCES.md,
    beside this module.

    References
    ----------
    .. [1] Raudenbush, S. W. (1984). Magnitude of teacher expectancy effects on pupil IQ as a
       function of the credibility of expectancy induction. Journal of Educational Psychology 76,
       85-97.

    Examples
    --------
    >>> import casewise as cw
    >>> float(cw.datasets.teacher_expectancy()["yi"].max())
    1.18
    """
    return _load("teacher_expectancy")

"""Both nulls on models of real data from Debian's R packages.

The models were listed before the robust screen was run on any of them, and none was dropped. They
need r-cran-aer, -cardata, -ggplot2, -lme4, -mass, -mlmrev, -nlme, -pscl and -survival.
"""

import sys
import warnings

from peers import r_table
from publish import publish, table

import casewise as cw

POISSON, BINOMIAL = {"family": "poisson"}, {"family": "binomial"}
GAMMA = {"family": "gamma", "link": "log"}
MODELS = [
    ("ggplot2", "diamonds", "price ~ carat + cut + color + clarity", {}),
    ("ggplot2", "diamonds", "log(price) ~ log(carat) + cut + color + clarity", {}),
    ("ggplot2", "diamonds", "log(carat) ~ x + y + z", {}),
    ("ggplot2", "txhousing", "log(median) ~ year + city", {}),
    ("ggplot2", "txhousing", "log(sales) ~ I(year - 2008) + (1 | city)", {}),
    ("ggplot2", "mpg", "hwy ~ displ + class", {}),
    ("AER", "CPS1988", "wage ~ experience + I(experience^2) + education + ethnicity", {}),
    ("AER", "CPS1988", "log(wage) ~ experience + I(experience^2) + education + ethnicity", {}),
    ("AER", "CPS1985", "log(wage) ~ education + experience + gender", {}),
    ("AER", "CASchools", "read ~ I(students / teachers) + english + lunch + log(income)", {}),
    ("AER", "HousePrices", "price ~ lotsize + bedrooms + bathrooms + stories + aircon", {}),
    ("AER", "CreditCard", "expenditure ~ income + age + owner", {}),
    ("AER", "NMES1988", "visits ~ hospital + health + chronic + gender + insurance", POISSON),
    ("AER", "DoctorVisits", "visits ~ gender + age + income + illness + reduced", POISSON),
    ("AER", "RecreationDemand", "trips ~ quality + ski + income + costC + costS", POISSON),
    ("AER", "HMDA", "deny ~ pirat + afam + lvrat", BINOMIAL),
    ("AER", "Guns", "log(violent) ~ law + log(income) + prisoners + (1 | state)", {}),
    ("AER", "PSID7682", "log(wage) ~ experience + weeks + education + (1 | id)", {}),
    ("carData", "Davis", "weight ~ height + sex", {}),
    ("carData", "Duncan", "prestige ~ income + education", {}),
    ("carData", "Salaries", "salary ~ rank + discipline + yrs.service", {}),
    ("carData", "SLID", "wages ~ education + age + sex", GAMMA),
    ("carData", "Vocab", "vocabulary ~ education + sex + year", {}),
    ("carData", "Arrests", "released ~ colour + employed + citizen + checks", BINOMIAL),
    ("carData", "Ornstein", "interlocks ~ log(assets) + nation + sector", POISSON),
    ("carData", "Blackmore", "exercise ~ I(age - 8) * group + (1 | subject)", {}),
    ("MASS", "Boston", "medv ~ .", {}),
    ("MASS", "hills", "time ~ dist + climb", {}),
    ("MASS", "quine", "Days ~ Eth + Sex + Age + Lrn", POISSON),
    ("MASS", "epil", "y ~ lbase + trt + lage + (1 | subject)", POISSON),
    ("pscl", "bioChemists", "art ~ fem + mar + kid5 + phd + ment", POISSON),
    ("survival", "flchain", "kappa ~ lambda + age + sex", {}),
    ("survival", "pbcseq", "log(bili) ~ I(day / 365) + age + (1 | id)", {}),
    ("mlmRev", "Chem97", "score ~ gcsecnt + gender + (1 | school)", {}),
    ("mlmRev", "egsingle", "math ~ year + (year | childid)", {}),
    ("mlmRev", "Hsb82", "mAch ~ meanses + cses + sector + (1 | school)", {}),
    ("mlmRev", "Contraception", "use ~ age + I(age^2) + urban + (1 | district)", BINOMIAL),
    ("lme4", "InstEval", "y ~ service + (1 | d)", {}),
    ("lme4", "sleepstudy", "Reaction ~ Days + (1 | Subject)", {}),
    ("nlme", "Milk", "protein ~ Time + Diet", {"correlation": "ar1", "groups": "Cow"}),
]
HEADER = ["Data", "Model", "Units", "Flags: model", "Robust", "Verdict", "Tail's df"]


def screened(package, name, formula, options):
    data = r_table(f"{{data({name}); {name}}}", package).drop(columns="_row", errors="ignore")
    with warnings.catch_warnings(action="ignore", category=cw.FitWarning):
        fit = cw.fit(formula, data, **options)
        return data, *(
            cw.screen(fit, null=null, replicates=0, rng=0) for null in ("model", "robust")
        )


def line(model):
    _, name, formula, options = model
    _, plain, robust = screened(*model)
    kind = options.get("family") or options.get("correlation")
    return [
        name,
        f"`{formula}`".replace("|", r"\|") + f", {kind}" * bool(kind),
        f"{(plain['status'] == 'ok').sum():,}",
        *(f"{own['flagged'].sum():,}" for own in (plain, robust)),
        ", ".join(robust.causes) or robust.verdict,
        "" if robust.tail is None else f"{robust.tail_df:.2g}".replace("inf", "normal"),
    ]


if __name__ == "__main__":
    if sys.argv[1:]:  # the summaries for these data, and the rows that they flag
        for model in (own for own in MODELS if own[1] in sys.argv[1:]):
            data, _, result = screened(*model)
            print(result, end="\n\n")
            if "row" in result.to_pandas().index.name:
                print(data.iloc[result.flagged().positions[:10]].to_string(), end="\n\n")
    else:
        publish("validation.md", "real", table(HEADER, list(map(line, MODELS))))

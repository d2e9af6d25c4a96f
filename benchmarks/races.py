"""The races' results. They are kept as JSON, from which the manual's tables are written."""

import json
import re
from collections import Counter
from pathlib import Path

from publish import publish, table

FOLDER = Path(__file__).parent
HEADER = ["Work", "Peer", "casewise", "Peer's time", "Ratio (range)", "Target", "At 10x the size"]
# The start of each headline race's work, and of its peer. All have default options.
HEADLINES = [
    ("Mixed fit and `print(cw.screen(fit))`, 1e6", ""),
    ("`fit_linear` and `cooks_d`", ""),
    ("`audit` of a logistic model", ""),
    ("`overturn` with its bound, 1e6", ""),
    ("Refit without each of Exam's 65 schools", "`lme4"),
    ("Crossed fit, InstEval", ""),
    ("Cox fit and each row's `dfbeta`, 50,000", ""),
    ("Certified top 10 subsets of 8", ""),
    ("The whole `audit` of the leukaemia data", ""),
    ("From R, `leave_one_out`: `lmer` on Exam", "`lme4"),
]
# A race belongs to the first task whose pattern is in its work.
TASKS = {
    "From R": "^From R",
    "Many responses": "100 x 20,000",
    "Audits and overturning": "`audit`|`overturn`",
    "Refits without each unit": "[Rr]efit|`leave_one_out`",
    "Screens": "`screen|cw.screen",
    "Sets of units": "subsets|triples",
    "Local influence, growth curves and trials": "^Local|^Cross-over|^Equi|20 times|million cells",
    "A fit and its distances": "`cooks_d`|`dfbeta`|deletion|diagnostics|summary_frame",
    "Fits alone": "",
}


def times(ratio):
    return f"{ratio:,.0f}x" if ratio >= 10 else f"{ratio:.2g}x"


def cells(race):
    target, growth = race["target"], race["growth_at_10x"]
    return [
        race["work"],
        race["peer"],
        f"{1000 * race['seconds']:,.1f} ms",
        f"{1000 * race['peer_seconds']:,.0f} ms",
        f"{times(race['ratio'])} ({' to '.join(times(end)[:-1] for end in race['range'])})",
        f"{target:,}x" + " (missed)" * (race["ratio"] < target) if target else "",
        times(growth) if growth else "",
    ]


def describe(setting):
    software = ", ".join(f"{name} {version}" for name, version in setting["versions"].items())
    return (
        f"{setting['machine']}, with {setting['threads']} threads and {setting['blas']}: {software}"
    )


def store(name, races, setting, fresh):
    """Add these races to a file, in place of their earlier results. Return all that it holds."""
    path = FOLDER / f"{name}.json"
    kept = {"settings": [], "races": []} if fresh else json.loads(path.read_text())
    every = [race | {"setting": kept["settings"][race["setting"]]} for race in kept["races"]]
    every += [race | {"setting": setting} for race in races]
    own = {(race["work"], race["peer"]): race for race in every}
    settings = list({str(race["setting"]): race["setting"] for race in own.values()}.values())
    lines = [race | {"setting": settings.index(race["setting"])} for race in own.values()]
    parts = [",\n  ".join(map(json.dumps, part)) for part in (settings, lines)]
    path.write_text('{{"settings": [\n  {}\n], "races": [\n  {}\n]}}\n'.format(*parts))
    return json.loads(path.read_text())


def settings_of(results):
    counts = Counter(race["setting"] for race in results["races"])
    settings = enumerate(results["settings"])
    return [f"{counts[place]} races ran on {describe(own)}." for place, own in settings]


def publish_races(results):
    rest, leading = list(results["races"]), []
    for work, peer in HEADLINES:
        matching = (race for race in rest if race["work"].startswith(work))
        leading += [race for race in matching if race["peer"].startswith(peer)][:1]
    rest, blocks = [race for race in rest if race not in leading], []
    for task, pattern in TASKS.items():
        if own := [race for race in rest if re.search(pattern, race["work"])]:
            blocks += [f"### {task}", table(HEADER, map(cells, own))]
            rest = [race for race in rest if race not in own]
    publish("performance.md", "headlines", table(HEADER, map(cells, leading)))
    publish("performance.md", "settings", *settings_of(results))
    publish("performance.md", "races", *blocks)


def publish_avx2(results):
    rows = [cells(race)[:5] for race in results["races"]]  # the targets are for the full build
    publish("performance.md", "avx2", *settings_of(results), table(HEADER[:5], rows))

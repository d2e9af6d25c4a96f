"""Every kind of fit and result that a release stored still opens whole, and still works.

`write_release.py` writes these pickles. Never rewrite one.
"""

import dask
import pytest
from support import doubts_allowed, same_tables

import casewise as cw
from stored import write, write_release
from stored.test_stored import FOLDER, opened, skip_unless_readable

RELEASES = sorted(FOLDER.glob("release_*.gz"))


def gathered(result):
    return result.compute() if isinstance(result, cw.DaskResult) else result


@pytest.fixture(scope="module", params=RELEASES, ids=lambda path: path.name)
def content(request):
    skip_unless_readable(request.param)
    with dask.config.set(scheduler="synchronous"):
        yield opened(request.param)


def test_each_result_is_whole(content):
    for name, case in content["cases"].items():
        for title, result in case["results"].items():
            assert write.digest(result) == case["digests"][title], (name, title)
            assert str(result)
            assert result.to_json()
    for own, printed in content.get("others", ()):
        assert str(own) == printed


def test_each_fit_gives_its_deletions_again(content):
    for case in content["cases"].values():
        assert case["fit"].names[-1] in str(case["fit"])
        same_tables(gathered(cw.deletion(case["fit"])), case["results"]["deletion"], 1e-8)


def test_a_stored_robust_law_still_screens_a_batch(content):
    cases = [case for case in content["cases"].values() if "robust batch" in case["results"]]
    assert cases
    for case in cases:
        fit, stored = case["fit"], case["results"]["robust batch"]
        with doubts_allowed():
            again = cw.screen(fit, new=write.batch_for(fit), **write_release.ROBUST)
        assert again.clean_coef == pytest.approx(stored.clean_coef, nan_ok=True)
        assert again["cd"] == pytest.approx(stored["cd"], rel=1e-7, nan_ok=True)


def test_a_stored_graph_still_computes(content):
    for lazy, computed in content.get("on workers", ()):
        same_tables(lazy.compute(), computed, 1e-8)


def test_a_stored_target_gives_its_numbers_again(content):
    for fit, target, estimate, refits in content.get("targets", ()):
        same_tables(cw.estimate(fit, target), estimate, 1e-8)
        same_tables(cw.leave_one_out(fit, target), refits, 1e-8)


def test_many_stored_responses_give_their_audit_again(content):
    for many, audit, digests in content.get("many", ()):
        assert [write.digest(audit), write.digest(audit.units)] == digests
        same_tables(cw.audit(many, targets="x"), audit, 1e-6)

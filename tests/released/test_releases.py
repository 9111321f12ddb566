"""What each release gave, stored and offered. Never remake the files beside this."""

import json
import re
from pathlib import Path

import pinned
import pytest
from numpy.testing import assert_allclose
from support import may_warn

from marstab import MAR1Results

HERE, RELEASES = Path(__file__).parent, ("c5cb406", "23c6b06", "640b971")
PUBLIC = {x: json.loads((HERE / x / "public.json").read_text()) for x in RELEASES}
SAVED = [f"{x}/{path.stem}" for x in RELEASES for path in sorted((HERE / x).glob("*.pickle"))]
NAMES = [(x, path) for x in RELEASES for path in PUBLIC[x]["names"]]
MOVED_DEFAULTS = {("get_forecast", "bootstrap"), ("robustness", "rivals")}  # See CHANGELOG.md.
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def assert_as_recorded(name, results, tolerance):
    expected, found = json.loads((HERE / f"{name}.json").read_text()), pinned.outputs(results)
    for key in ("names", "cov_type"):
        assert found[key] == expected.pop(key)
    for key, values in expected.items():
        # Standard errors may come from differences, which are good to about six digits.
        allowed = max(tolerance, 1e-5) if key == "bse" else tolerance
        assert_allclose(found[key], values, rtol=allowed, atol=allowed, err_msg=key)


@pytest.mark.parametrize("name", SAVED)
@may_warn("With lags, det_squared")
def test_a_fresh_fit_gives_the_released_numbers(name):
    results = pinned.FITS[Path(name).name]()
    climbed = results.mle_retvals["iterations"] > 0
    # A Tweedie's search now takes another path, and stops at another point of the same peak.
    tolerance = 5e-4 if name.endswith("tweedie") else 1e-4
    assert_as_recorded(name, results, tolerance if climbed else 1e-8)


@pytest.mark.parametrize("name", SAVED)
@may_warn("With lags, det_squared")
def test_a_saved_fit_opens_with_the_released_numbers(name):
    assert_as_recorded(name, MAR1Results.load(HERE / f"{name}.pickle"), 1e-8)


@pytest.mark.parametrize(("release", "path"), NAMES)
def test_every_released_name_and_argument_is_still_there(release, path):
    # Releases showed some classes by the modules that they lived in. CHANGELOG.md has this step.
    owner = pinned.find(re.sub(r"\.(inference|front|report)\.[a-z_.]*", ".", path))
    for name, released in PUBLIC[release]["names"][path].items():
        if name == "add_note" and not hasattr(Exception, name):  # Python's own, from 3.11
            continue
        member = owner if name == "__call__" else getattr(owner, name)
        if not released:
            continue
        now = pinned.arguments(member)
        defaults = {argument: default for argument, _, default in now}
        for argument, kind, default in released:
            if not kind.startswith("VAR"):
                assert argument in defaults, (name, argument)
                is_moved = (name, argument) in MOVED_DEFAULTS
                assert is_moved or default in (None, defaults[argument]), (name, argument)
        before, after = ([x[0] for x in xs if x[1] in POSITIONAL] for xs in (released, now))
        assert after[: len(before)] == before, name


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_attribute_is_still_there(release):
    now = pinned.attributes()
    for kind, names in PUBLIC[release]["attributes"].items():
        assert set(names) <= set(now[kind]), kind


def test_every_released_flag_is_still_there():
    now = set(pinned.flags())
    for release in RELEASES:
        assert len(PUBLIC[release]["flags"]) > 30 and set(PUBLIC[release]["flags"]) <= now

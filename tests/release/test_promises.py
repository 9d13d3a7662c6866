"""Programs written against a release keep working, and its pickles keep opening."""

import json
import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from release import pin

RELEASES = sorted(path.parent for path in Path(__file__).parents[1].glob("data/*/signatures.json"))
PICKLES = [path for release in RELEASES for path in sorted(release.glob("*.pickle"))]


def record(release, name):
    return json.loads((release / f"{name}.json").read_text())


def test_a_release_is_pinned():
    assert len(PICKLES) >= 20


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_pickle_opens_and_behaves_as_it_did(path):
    opened, wanted = pickle.loads(path.read_bytes()), record(path.parent, "behaviour")[path.stem]
    tolerance = 1e-5 if "float32" in path.stem else 1e-10
    for item in (opened, pickle.loads(pickle.dumps(opened))):
        for found, expected in zip(pin.behaviour(item), wanted, strict=True):
            assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def positional(parameters):
    return [name for name, kind, _ in parameters if kind == "POSITIONAL_OR_KEYWORD"]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_released_call_is_still_taken(release):
    current = pin.signatures()
    for name, before in record(release, "signatures").items():
        assert name in current
        if before is None:
            continue
        defaults = {parameter: default for parameter, _, default in current[name]}
        assert positional(current[name])[: len(positional(before))] == positional(before), name
        for parameter, _, default in before:
            assert parameter in defaults, name
            assert default in (None, defaults.pop(parameter)), (name, parameter)
        assert None not in defaults.values(), f"{name} has a new parameter without a default"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_released_flag_is_still_taken(release):
    current = pin.flags()
    for command, flags in record(release, "flags").items():
        assert set(flags) <= set(current[command])

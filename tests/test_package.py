"""What installing and importing the package promise."""

import json
import re
import subprocess
import sys
import tomllib
from importlib.resources import files
from pathlib import Path

import funnystrom as fn

ROOT = Path(__file__).parents[1]

# NumPy's and SciPy's BLAS start threads of their own, so they are imported first.
IMPORT = """
import json, os, sys, threading
import numpy, scipy.linalg, scipy.sparse.linalg

def threads():
    tasks = "/proc/self/task"
    return len(os.listdir(tasks)) if os.path.isdir(tasks) else threading.active_count()

before = threads()
import funnystrom, funnystrom_core.dispatch
funnystrom.bounds.nuclear, funnystrom.gallery.matern, funnystrom.plot.error
assert threading.active_count() == 1
print(json.dumps([threads() - before, list(sys.modules), funnystrom_core.dispatch.__file__]))
"""


def test_import_from_the_root_loads_no_extra_and_starts_no_thread():
    output = subprocess.check_output([sys.executable, "-c", IMPORT], cwd=ROOT)
    started, modules, kernels = json.loads(output)
    assert started == 0
    assert not {"dask", "distributed", "matplotlib", "scipy.fft", "sklearn", "tqdm"} & set(modules)
    assert Path(kernels).parent != ROOT / "funnystrom_core"


def test_the_version_is_the_declared_one():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert fn.__version__ == project["version"]


def test_type_information_is_shipped():
    assert files("funnystrom").joinpath("py.typed").is_file()


def test_nothing_asks_an_index_for_this_package():
    """It is on none, so pip would find nothing under its name, or a stranger's code."""
    places = ["Makefile", "pyproject.toml", "*.md", "*/*.md", "src/**/*.py", ".ci/*"]
    paths = [path for place in places for path in ROOT.glob(place)]
    by_name = re.compile(r"funnystrom\[|pip install\W+funnystrom")
    assert ROOT / "docs/cli.md" in paths
    assert [path for path in paths if by_name.search(path.read_text("utf-8"))] == []


def test_the_tests_get_every_extra_that_users_can_install():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    for name in ("dask", "hdf5", "plot", "progress", "sklearn"):
        assert set(extras[name]) <= set(extras["test"])

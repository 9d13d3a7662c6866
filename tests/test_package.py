"""What installing and importing the package promise."""

import json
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

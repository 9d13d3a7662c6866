"""The store of measurements. Each names the run that took it, and each run its machine."""

import json
import platform
import subprocess
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

from bench import blas
from bench.measure import cores, isolated
from bench.problems import ROOT

PARTS = "scoreboard", "blas", "direct", "ratios", "kernels", "scaling", "calibration"
_PACKAGES = (
    "numpy scipy scikit-learn scikit-sparse imate gpytorch linear_operator torch scikit-primate "
    "matfree jax gpboost higp"
)


def _field(file: str, name: str) -> str:
    lines = Path(file).read_text().splitlines()
    return next((line.split(":")[1].strip() for line in lines if line.startswith(name)), "")


def _machine() -> str:
    kind = "virtual cores" if "hypervisor" in _field("/proc/cpuinfo", "flags") else "cores"
    processor = _field("/proc/cpuinfo", "model name") or platform.machine()
    memory = int(_field("/proc/meminfo", "MemTotal").split()[0]) / 2**20
    return f"{cores()} {kind} ({processor}), {memory:.0f} GiB, {platform.system()}"


def _versions() -> dict[str, str]:
    versions = {"Python": platform.python_version()}
    for package in _PACKAGES.split():
        for found in metadata.distributions(name=package):
            versions.setdefault(package, found.version)
    return versions


def _instruction_set() -> str:
    from funnystrom_core import dispatch

    return dispatch.current()


def _commit() -> str:
    def git(*args: str) -> str:
        return subprocess.run(["git", *args], cwd=ROOT, capture_output=True, text=True).stdout

    try:
        changed = git("status", "--porcelain", "src", "funnystrom_core")
        return (git("rev-parse", "--short", "HEAD").strip() or "unknown") + (changed and ", edited")
    except FileNotFoundError:
        return "unknown"


class Results:
    """{part: {case: {contender: {"run": ..., "value": ...}}}}, saved after every entry."""

    def __init__(self, path: Path, scale: float = 1) -> None:
        self.path = path
        stored = json.loads(path.read_text()) if path.exists() else {}
        self.parts = {part: stored.get(part, {}) for part in PARTS}
        self.runs = stored.get("runs", {})
        self._run = datetime.now(UTC).strftime("%Y-%m-%d %H:%M:%S")
        self.runs[self._run] = {
            "commit": _commit(),
            "machine": _machine(),
            "threads": cores(),
            "versions": _versions(),
            "scale": scale,
        }

    def put(self, part: str, case: str, contender: str, value) -> None:
        if "blas" not in self.runs[self._run]:
            self.runs[self._run]["blas"] = isolated(blas.kernels)
            self.runs[self._run]["loops"] = _instruction_set()
        self.parts[part].setdefault(case, {})[contender] = {"run": self._run, "value": value}
        runs = {run: self.runs[run] for run in self.contents()}
        draft = self.path.with_suffix(".tmp")
        text = json.dumps(
            {"runs": runs, **self.parts}, indent=1, ensure_ascii=False, default=_plain
        )
        draft.write_text(text + "\n", encoding="utf-8")
        draft.replace(self.path)

    def get(self, part: str, case: str) -> dict:
        """The values by contender."""
        return {name: entry["value"] for name, entry in self.parts[part].get(case, {}).items()}

    def contents(self) -> dict[str, list[tuple[str, str, str]]]:
        """By run, in order: the (part, case, contender) that it supplies."""
        contents: dict = {}
        for part, cases in self.parts.items():
            for case, entries in cases.items():
                for name, entry in entries.items():
                    contents.setdefault(entry["run"], []).append((part, case, name))
        return dict(sorted(contents.items()))


def _plain(value):
    """The Python number or truth value in one of NumPy's."""
    return value.item()

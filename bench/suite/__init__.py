"""For asv, which follows our own time, peak memory and accuracy from commit to commit."""

import sys
from pathlib import Path

# asv imports this folder as a top-level package, but the problems live in `bench`.
sys.path.append(str(Path(__file__).parents[2]))

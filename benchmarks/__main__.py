"""`python -m benchmarks [SECTION]...` prints each figure beside its target, and exits 1 unless all are met.

A section is a module here whose `measure()` yields what was measured, the figure, and a target such as "<= 1.3".
"""

import importlib
import operator
import sys
from pathlib import Path

from benchmarks.inputs import Unavailable

SECTIONS = sorted(path.stem for path in Path(__file__).parent.glob("*.py") if b"\ndef measure(" in path.read_bytes())
_COMPARE = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, "==": operator.eq}


def run(section):
    """Returns the number of targets missed."""
    missed = 0
    for what, figure, target in importlib.import_module(f"benchmarks.{section}").measure():
        relation, limit = target.split()[:2]
        met = _COMPARE[relation](figure, float(limit))
        missed += not met
        shown = f"{figure:,.0f}" if figure >= 100 else f"{figure:.3g}"
        print(f"{'ok  ' if met else 'MISS'} {shown:>7}  target {target:8} {what}", flush=True)
    return missed


def main(sections):
    if unknown := set(sections) - set(SECTIONS):
        sys.exit(f"There is no section {', '.join(sorted(unknown))}. Choose from {', '.join(SECTIONS)}.")
    missed = 0
    for section in sections or SECTIONS:
        try:
            missed += run(section)
        except Unavailable as reason:
            print(f"{section} was not measured: {reason}.", flush=True)
            missed += 1
    sys.exit(1 if missed else 0)


if __name__ == "__main__":
    main(sys.argv[1:])

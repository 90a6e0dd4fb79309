"""`python -m benchmarks [SECTION]...` prints each ratio beside its target, and exits 1 if one is missed."""

import importlib
import operator
import sys

SECTIONS = ("solvers", "dispatch", "scaling", "lock_step", "thousand_sites", "memory", "workbook")
_COMPARE = {"<=": operator.le, ">=": operator.ge, "<": operator.lt}


def main(sections):
    if unknown := set(sections) - set(SECTIONS):
        sys.exit(f"There is no section {', '.join(sorted(unknown))}. Choose from {', '.join(SECTIONS)}.")
    missed = 0
    for section in sections or SECTIONS:
        for what, figure, target in importlib.import_module(f"benchmarks.{section}").measure():
            relation, limit = target.split()[:2]
            met = _COMPARE[relation](figure, float(limit))
            missed += not met
            shown = f"{figure:,.0f}" if figure >= 100 else f"{figure:.3g}"
            print(f"{'ok  ' if met else 'MISS'} {shown:>7}  target {target:8} {what}", flush=True)
    sys.exit(1 if missed else 0)


if __name__ == "__main__":
    main(sys.argv[1:])

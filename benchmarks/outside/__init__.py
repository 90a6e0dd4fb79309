"""What needs other people's battery models: SimSES and BLAST-Lite, on Python 3.12. docs/results.md has the set-up."""

import importlib.util

from benchmarks.inputs import Unavailable

if not all(importlib.util.find_spec(name) for name in ("simses", "blast")):
    raise Unavailable("it needs SimSES and BLAST-Lite, on Python 3.12 or later (docs/results.md)")

import simses.battery  # noqa: F401  # SimSES 2.1 has a circular import unless this comes first

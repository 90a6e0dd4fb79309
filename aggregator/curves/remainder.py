"""The part of the fleet's curve that is left for the sites that take a share."""

from collections.abc import Sequence

import numpy as np

from aggregator.curves.clearing import MOST_POINTS, FleetCurve
from aggregator.curves.held import Line, added


def remainder(fleet: Line, held: Sequence[Line], flat_kw: float) -> FleetCurve:
    """The fleet's curve, less the curves that are `held` and a power that does not depend on frequency."""
    if not held and len(fleet.hz) <= MOST_POINTS:
        return FleetCurve(fleet.hz, fleet.kw, fleet.kw - flat_kw if flat_kw else fleet.kw)
    rest = _thinned(added([fleet, *(Line(line.hz, -line.kw) for line in held)]))
    return FleetCurve(rest.hz, np.interp(rest.hz, *fleet), rest.kw - flat_kw)


def _thinned(line: Line) -> Line:
    """Within the limit of a message. The point that the others miss by the most is kept next."""
    if len(line.hz) <= MOST_POINTS:
        return line
    kept = np.zeros(len(line.hz), np.bool_)
    kept[[0, -1]] = True
    for _ in range(MOST_POINTS - 2):
        kept[np.abs(np.interp(line.hz, line.hz[kept], line.kw[kept]) - line.kw).argmax()] = True
    return Line(line.hz[kept], line.kw[kept])

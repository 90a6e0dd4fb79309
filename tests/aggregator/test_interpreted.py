"""The aggregator's kernels also run as plain Python, where a debugger can enter them."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from bess_agent.lock_step import LockStepAgent
from tests.support.builders import fleet_of, random_modules

_SPLIT = """
import pickle, sys
import numpy as np
from aggregator.curves.dispatch import CurveDispatch
from aggregator.split import split
from common.fleet.settings import Settings
from common.markets.catalog import product_named

sites, powers_kw = pickle.load(sys.stdin.buffer), []
limit_kw = sum(site.discharge.limit_kw for site in sites)
for way in ("offers", "available", "power", "capacity"):
    for share in (-1.5, -0.4, 0.002, 0.7):
        powers_kw += split(share * limit_kw, sites, way, True)
    dispatch = CurveDispatch(settings := Settings(split=way))
    dispatch.sell(product_named("fcr", settings).curve, 0.6 * limit_kw, 0.1 * limit_kw)
    powers_kw += np.frombuffer(b"".join(dispatch.split(sites, [], 0.0, 49.97, None).curves)).tolist()
pickle.dump((hasattr(sys.modules["aggregator.split"].settle, "py_func"), powers_kw), sys.stdout.buffer)
"""


def test_every_split_gives_the_same_powers_without_the_compiler():
    rng = np.random.default_rng(1)
    fleet = fleet_of(*(random_modules(rng, 3, minimum_share=0.05) for _ in range(4)))
    sites = pickle.dumps([LockStepAgent(site, fleet.settings, 2.0, "agent").latest for site in fleet.sites])

    def run(disabled):
        variables = os.environ | {"NUMBA_DISABLE_JIT": disabled}
        return pickle.loads(subprocess.check_output([sys.executable, "-c", _SPLIT], input=sites, env=variables))

    (compiled, compiled_kw), (still_compiled, plain_kw) = run("0"), run("1")
    assert (compiled, still_compiled) == (True, False)
    assert plain_kw == pytest.approx(compiled_kw, abs=1e-6) and max(plain_kw) > 0

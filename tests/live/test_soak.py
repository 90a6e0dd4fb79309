"""A seeded run of faults against a live fleet. SOAK_FAULTS=200 makes it the long form, and SOAK_SEED another one."""

import collections
import os
import random
import signal
import time

import msgpack
import psutil
import pytest

from tests.support.live_fleet import SITES, LiveFleet

FAULTS = int(os.environ.get("SOAK_FAULTS", 7))
KINDS = [
    "kill agent",
    "freeze agent",
    "cut agent",
    "delay agent",
    "kill broker",
    "kill aggregator",
    "freeze aggregator",
]
MOST_GROWTH_MB = 5


def spoiled(rng, payload):
    """Garbage, or a real message that is torn, of another version or not finite."""
    fields = msgpack.unpackb(payload)
    return rng.choice(
        [
            rng.randbytes(rng.randrange(1, 300)),
            payload[: rng.randrange(1, len(payload))],
            msgpack.packb(fields | {"format": 99, "step": 1 << 40, "power_kw": 1e6}),
            msgpack.packb(fields | {"step": 1 << 40, "power_kw": float(rng.choice(["nan", "inf"]))}),
            bytes((1 << 20) + 1) if rng.random() < 0.1 else b"\xc1",
        ]
    )


def make_noise(fleet, rng, old_setpoints):
    topics = fleet.topics
    for _ in range(5):
        topic, payload = rng.choice(old_setpoints)
        site = rng.choice(SITES)
        fleet.publish(topic, payload)
        target = rng.choice([topic, topics.telemetry(site), topics.status(site), topics.aggregator_status])
        fleet.publish(target, spoiled(rng, payload))


def inflict(fleet, kind, site, steps, noise):
    """Hold a fault for some steps and mend it. Returns how many of those steps the fleet took to be safe."""
    action, victim = kind.split()
    name, proxy = site if victim == "agent" else victim, fleet.proxies[site]
    process = fleet.processes[name]
    begin, end = {
        "kill": (lambda: fleet.kill(name), lambda: fleet.start(name)),
        "freeze": (lambda: process.send_signal(signal.SIGSTOP), lambda: process.send_signal(signal.SIGCONT)),
        "cut": (proxy.flowing.clear, proxy.flowing.set),
        "delay": (lambda: setattr(proxy, "delay_s", 4 * fleet.step_s), lambda: setattr(proxy, "delay_s", 0.0)),
    }[action]
    begin()
    began_s = time.monotonic()
    noise()
    taken = (fleet.steps_to_track if victim == "agent" else fleet.steps_to_zero)(began_s, watch=steps)
    end()
    return taken


@pytest.mark.timeout(300 + 30 * FAULTS)
def test_faults_break_no_limit_crash_nothing_and_leave_memory_flat(tmp_path):
    rng = random.Random(int(os.environ.get("SOAK_SEED", 1)))
    kinds = [kind for _ in range(FAULTS) for kind in rng.sample(KINDS, len(KINDS))][:FAULTS]
    taken, memory_mb, old_setpoints = collections.defaultdict(list), collections.defaultdict(list), []
    with LiveFleet(tmp_path, speed=float(os.environ.get("LIVE_SPEED", 8))) as fleet:
        fleet.launch()
        old_setpoints += fleet.setpoints
        for number, kind in enumerate(kinds):
            # Memory shows only in a process that lives on: s0 always does, and the aggregator for the second half.
            kind = "freeze aggregator" if kind == "kill aggregator" and number > max(FAULTS / 2, len(KINDS)) else kind
            site = rng.choice(SITES[kind == "kill agent" :])
            steps = rng.choice([1, 2, 7, 7, 8])
            taken[kind].append(inflict(fleet, kind, site, steps, lambda: make_noise(fleet, rng, old_setpoints)))
            make_noise(fleet, rng, old_setpoints)
            fleet.settle()
            for name, process in fleet.processes.items():
                assert process.poll() is None, f"{name} died after fault {number}: {kind}"
                if name != "broker":
                    memory_mb[name, process.pid].append(psutil.Process(process.pid).memory_info().rss / 1e6)
        assert not fleet.broken_limits
        assert not any("Traceback" in fleet.log(name) for name in [*SITES, "aggregator"])
        assert sum(fleet.telemetry[name].dropped for name in SITES) > 0 < fleet.steps[-1].overview.dropped

    for kind, steps in taken.items():
        print(f"{kind}: {len(steps)} times, safe after at most {max(steps):.1f} steps")
    for (name, _), sizes_mb in memory_mb.items():
        settled_mb = sizes_mb[len(sizes_mb) // 4]
        if len(sizes_mb) >= FAULTS / 3:
            print(f"{name}: {settled_mb:.1f} MB, then {sizes_mb[-1]:.1f} MB, in a life of {len(sizes_mb)} faults")
        assert sizes_mb[-1] - settled_mb < MOST_GROWTH_MB

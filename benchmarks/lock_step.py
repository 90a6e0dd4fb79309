"""A lock step of five-sites against a bare round trip to five echo processes, on the same broker."""

import multiprocessing
import socket
import time

import paho.mqtt.client as mqtt

from benchmarks.inputs import FIVE_SITES, hour, side_by_side, versus
from common.bus.topics import Topics
from regfleet.hosting.broker import local_broker
from regfleet.simulation.distributed import over_broker
from regfleet.simulation.run import Job, run

_PING = bytes(128)  # about the size of a setpoint


def _client(port, topic, on_message):
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_socket_open = lambda _client, _data, sock: sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.on_message = on_message
    client.connect("127.0.0.1", port)
    client.subscribe(topic)
    return client


def _echo(port, number):
    client = _client(port, f"ping/{number}", lambda own, _data, message: own.publish(f"pong/{number}", message.payload))
    client.publish(f"pong/{number}", b"ready")
    client.loop_forever()


def _round_trip_s(port, trips):
    answers = []
    client = _client(port, "pong/+", lambda _client, _data, message: answers.append(message))
    context = multiprocessing.get_context("spawn")
    echoes = [context.Process(target=_echo, args=(port, number), daemon=True) for number in range(5)]
    try:
        for echo in echoes:
            echo.start()
        began_s = None
        for _ in range(trips + 1):
            deadline_s = time.monotonic() + 60
            while len(answers) < 5:
                client.loop(1)
                assert time.monotonic() < deadline_s
            began_s = began_s or time.perf_counter()
            answers.clear()
            for number in range(5):
                client.publish(f"ping/{number}", _PING)
        return (time.perf_counter() - began_s) / trips
    finally:
        client.disconnect()
        for echo in echoes:
            echo.kill()
            echo.join()


def _lock_step_s(job, endpoint):
    with over_broker(job, endpoint, Topics()) as exchange:
        return run(job, exchange).summary["seconds_per_step"]


def measure():
    job = Job(FIVE_SITES, hour())
    job.prepare()
    with local_broker() as endpoint:
        step_s, trip_s = side_by_side(lambda: _lock_step_s(job, endpoint), lambda: _round_trip_s(endpoint.port, 1800))
    yield f"lock step through the broker over a bare round trip {versus(step_s, trip_s)}", step_s / trip_s, "<= 2"

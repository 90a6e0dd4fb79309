"""The agent's side of the broker: setpoints in, and its status and telemetry out."""

from bess_agent.kill_watch import KillWatch
from common.bus import wire
from common.bus.certificates import chain_expiry_s
from common.bus.endpoint import Endpoint
from common.bus.link import Link
from common.bus.messages import Setpoint, Status, Telemetry
from common.bus.process import Clock
from common.bus.topics import Topics
from common.fleet.fleet import Site

_ANNOUNCE_EVERY_S = 60.0  # as often as a reason may be logged again


class Uplink:
    def __init__(self, site: Site, boot: str, step_s: float, endpoint: Endpoint, topics: Topics, clock: Clock) -> None:
        self._site, self._boot, self._topics, self._clock = site, boot, topics, clock
        self._link = Link(
            endpoint,
            f"agent-{boot}",
            [topics.setpoint(site.name), topics.aggregator_status],
            will=(topics.status(site.name), wire.encode(Status(boot, False))),
            retry_s=step_s / 4 / clock.speed,
        )
        self._kill_watch = KillWatch(endpoint, topics.status(site.name), wire.encode(Status(boot, False, killed=True)))
        self._expires_s = chain_expiry_s(endpoint.cert_file)
        self._drops = wire.Drops()
        self._announced, self._announce_at_s = 0, 0.0

    def receive(self, until_s: float) -> list[Setpoint | Status]:
        """All setpoints and aggregators' statuses that have come. If there are none, it waits until that time."""
        messages: list[Setpoint | Status] = []
        for message in self._link.poll(self._clock.real_wait_s(until_s)):
            try:
                if message.topic == self._topics.aggregator_status:
                    messages += [wire.decode(Status, message.payload)] if message.payload else []
                elif message.retained:
                    raise wire.BadMessage("unexpected", "a retained setpoint")
                else:
                    messages.append(wire.decode(Setpoint, message.payload))
            except wire.BadMessage as error:
                self._drops.add(message.topic, error)
        return messages

    def announce(self) -> bool:
        """Say that we are online: on connecting, and now and then in case a twin's will replaced it.

        Returns whether the connection is new.
        """
        link = self._link
        new = link.connections != self._announced
        if link.connected and (new or self._clock() >= self._announce_at_s):
            self._announced, self._announce_at_s = link.connections, self._clock() + _ANNOUNCE_EVERY_S
            self._publish_status(online=True)
            return new
        return False

    def watch_for_kill(self) -> None:
        """From now on the aggregator is told if this process is killed."""
        self._kill_watch.engage()

    def report(self, telemetry: Telemetry) -> None:
        telemetry.dropped += self._drops.total
        self._link.publish(self._topics.telemetry(self._site.name), wire.encode(telemetry))

    def close(self) -> None:
        self._publish_status(online=False)
        self._link.close()
        self._kill_watch.dismiss()

    def _publish_status(self, online: bool) -> None:
        status = wire.site_status(self._site, self._boot, online, self._expires_s)
        self._link.publish(self._topics.status(self._site.name), status, retain=True)

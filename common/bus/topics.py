"""The MQTT topics."""

import re
from dataclasses import dataclass

from common.errors import InputError
from common.files.problems import quoted

DEFAULT_PREFIX = "regfleet"


@dataclass(frozen=True)
class Topics:
    """The topics under one prefix. Pass "+" as the site to get a filter for all sites."""

    prefix: str = DEFAULT_PREFIX

    def __post_init__(self) -> None:
        if len(self.prefix) > 128 or not re.fullmatch(r"[\w-]+(/[\w-]+)*", self.prefix, re.ASCII):
            raise InputError(
                f"prefix is {quoted(self.prefix)}, but it must be letters, digits, _ and -, with / between levels."
            )

    @property
    def signal(self) -> str:
        return f"{self.prefix}/signal"

    @property
    def basepoint(self) -> str:
        return f"{self.prefix}/aggregator/basepoint"

    @property
    def aggregator_status(self) -> str:
        return f"{self.prefix}/aggregator/status"

    @property
    def aggregator_telemetry(self) -> str:
        return f"{self.prefix}/aggregator/telemetry"

    @property
    def command(self) -> str:
        return f"{self.prefix}/operator/command"

    @property
    def reply(self) -> str:
        return f"{self.prefix}/aggregator/reply"

    @property
    def orders(self) -> str:
        return f"{self.prefix}/aggregator/orders"

    def setpoint(self, site: str) -> str:
        return f"{self.prefix}/sites/{site}/setpoint"

    def telemetry(self, site: str) -> str:
        return f"{self.prefix}/sites/{site}/telemetry"

    def status(self, site: str) -> str:
        return f"{self.prefix}/sites/{site}/status"

    def site_of(self, topic: str) -> tuple[str, str]:
        """The site and the last level of a site's topic, or two empty strings for any other topic."""
        levels = topic.removeprefix(self.prefix + "/").split("/")
        return (levels[1], levels[2]) if len(levels) == 3 and levels[0] == "sites" else ("", "")

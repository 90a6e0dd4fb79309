"""The manual names everything that can travel."""

import dataclasses

import pytest

from common.bus import commands, messages, reasons
from tests.support.programs import ROOT

KINDS = {kind for module in (messages, commands) for kind in vars(module).values() if dataclasses.is_dataclass(kind)}


@pytest.mark.parametrize("kind", sorted(KINDS, key=lambda kind: kind.__name__))
def test_the_protocol_has_every_key(kind):
    page = (ROOT / "docs/protocol.md").read_text().replace("{format, value}", "`value`")
    assert [field.name for field in dataclasses.fields(kind) if f"`{field.name}`" not in page] == []


def test_the_protocol_has_every_flag_and_operation_every_reason():
    protocol, operation = ((ROOT / "docs" / name).read_text() for name in ("protocol.md", "operation.md"))
    assert [code for bit, code in reasons.MODULE_REASONS.items() if f"| {bit} | `{code}` |" not in protocol] == []
    assert [code for code in reasons.EXPLANATIONS if f"| `{code}` |" not in operation] == []

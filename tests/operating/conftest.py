import pytest

from tests.operating.rig import Rig


@pytest.fixture
def rig(tmp_path, monkeypatch):
    (tmp_path / "half.csv").write_text(
        "time,signal\n" + "".join(f"2026-01-05T12:{s // 60:02}:{s % 60:02}Z,0.5\n" for s in range(0, 3600, 2))
    )
    return Rig(tmp_path, monkeypatch)

import pytest

from support.commands import without_report
from support.toolbox import CLINIC, STUDY, User


@pytest.fixture
def folder(tmp_path):
    (own := tmp_path / "work").mkdir()
    (own / "clinic.py").write_text(CLINIC)
    (own / "clinic.toml").write_text(STUDY)
    return own


@pytest.fixture
def user(folder):
    with without_report():
        yield User(folder, simulators=["clinic.toml"])

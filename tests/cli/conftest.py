import pytest

from simwright.core import registry
from support.commands import MODEL, STUDY, without_report


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    """The working directory holds a study and its simulator."""
    folder = tmp_path / "project"
    folder.mkdir()
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY)
    monkeypatch.chdir(folder)
    monkeypatch.setattr(registry, "_registered", {kind: {} for kind in registry._registered})
    return folder


@pytest.fixture(autouse=True)
def _reports(request):
    if "with_report" in request.fixturenames:
        yield
    else:
        with without_report():
            yield


@pytest.fixture
def with_report():
    """The test needs the real report."""

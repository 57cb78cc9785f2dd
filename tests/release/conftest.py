import shutil

import pytest
from release.baselines import FOLDERS


@pytest.fixture
def folder(release, tmp_path, monkeypatch):
    """Work in a copy of what the release recorded, so that no test can change it."""
    monkeypatch.chdir(shutil.copytree(FOLDERS[release], tmp_path / "release"))

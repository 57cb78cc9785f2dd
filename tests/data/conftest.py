import pytest

from symid import read_data
from symid.data.experiment import as_experiment


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file, exactly as given."""

    def save(content, name="run.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def experiment(saved):
    """Read a file's content for a model with input u and output y."""
    return lambda content, **options: as_experiment(read_data(saved(content), **options), ["u"], ["y"])

import IPython
import IPython.display
import pytest


@pytest.fixture
def outputs(monkeypatch):
    """The pairs of data and metadata that a notebook would be handed."""
    seen = []
    monkeypatch.setattr(IPython, "get_ipython", object)
    monkeypatch.setattr(
        IPython.display, "display", lambda data, metadata, raw: seen.append((data, metadata))
    )
    return seen

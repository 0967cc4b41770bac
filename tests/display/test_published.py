import warnings

import nbformat
import pytest
from nbclient.exceptions import CellExecutionError

from bioreactor_mpc.display import as_published
from bioreactor_mpc.display._published import AS_PUBLISHED
from book._tools import execute


def test_it_is_enforced_under_pytest():
    with pytest.raises(AssertionError), as_published():
        assert 1 == 2


@pytest.mark.parametrize("error", [AssertionError, ValueError])
def test_it_is_quiet_for_a_reader(monkeypatch, capsys, recwarn, error):
    monkeypatch.delenv(AS_PUBLISHED)
    with as_published():
        warnings.warn("an edited run is too short", stacklevel=1)
        raise error
    assert capsys.readouterr() == ("", "") and not recwarn
    with pytest.raises(KeyboardInterrupt), as_published():
        raise KeyboardInterrupt


def test_it_is_enforced_in_the_kernels_of_the_build(monkeypatch):
    monkeypatch.delenv(AS_PUBLISHED)
    code = "from bioreactor_mpc.display import *\nwith as_published():\n    assert 0, 'edited'"
    with pytest.raises(CellExecutionError, match="edited"):
        execute.run(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)]), {})

"""Tables by step."""

import numpy as np
import pytest

from cachenet.files import writing


@pytest.mark.parametrize("cells", [1, 6, 1000])
def test_a_table_by_step_is_the_same_in_pieces_of_any_size(cells, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_CELLS_AT_ONCE", cells)
    values = np.array([[0.1, np.nan, -0.0], [1e-300, np.inf, 2], [1 / 3, 5, 6]])
    writing.write_by_step(tmp_path / "t.csv", ["-1", "nan", "@3"], ["=a", 'b,"c', "é\r"], values)
    assert (tmp_path / "t.csv").read_bytes().decode() == (
        'time,\'=a,"b,""c","é\r"\n-1,0.1,,-0.0\nnan,1e-300,inf,2.0\n'
        "'@3,0.3333333333333333,5.0,6.0\n"
    )

import csv

import numpy as np
import pytest

from rayrbc.core.csv_tables import table_text, write_table


@pytest.mark.parametrize("text", ["=1+1", "+x", "-x", "@x", "-5", " =1", "\t=1", "\n=1", '="a,b"'])
def test_text_that_looks_like_a_formula_stays_text(tmp_path, text):
    write_table(tmp_path / "table.csv", [text, "name"], [[np.str_(text), "a=Ø"]])
    with (tmp_path / "table.csv").open(newline="", encoding="utf-8") as file:
        assert list(csv.reader(file)) == [[f"'{text}", "name"], [f"'{text}", "a=Ø"]]


def test_numbers_stay_numbers():
    row = [-1, np.int64(-2), -1 / 3, np.float64(-1e-30), None]
    assert table_text("abcde", [row]) == "a,b,c,d,e\n-1,-2,-0.3333333333333333,-1e-30,\n"
    assert table_text("abcde", [row], digits=3) == "a,b,c,d,e\n-1,-2,-0.333,-1e-30,\n"


def test_a_carriage_return_starts_no_row():
    assert table_text(["name"], [["a\r=1"]]) == 'name\n"a\n=1"\n'

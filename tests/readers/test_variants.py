"""Files as people and spreadsheets save them give the clean file's result, or name the cause."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rayrbc import InputError
from rayrbc.core.arrays import dense
from rayrbc.readers import read_matrix, read_samples, read_vector

REGRESSION = """area,town,slope,price
1535.46,Zürich,-0.51,31640
2851.39,Bern,0.59,80619
432.5,New Ulm,0.89,7900
845.95,Bern,-0.03,15200
935.4,Zürich,1.25,22010
1269.98,New Ulm,-1.5,18000
"""
CLASSES = "a,b,ok,label\n-1.2,6,true,spam\n0.88,8,false,ham\n0.68,0,true,ham\n-0.64,2,false,spam\n"
MATRIX = "-48.51,460.38,-378.7\n382.63,254.17,-1043.37\n7.5,-0.25,12\n"
VECTOR = "746.67\n-517.27\n-1055.84\n3\n"
LIBSVM = "+1 1:0.5 3:-2e-1 7:1\n-1 2:1500.25\n+1 qid:3 4:1 5:2 # a remark\n"


def samples(path):
    features, targets, _ = read_samples(path)
    return np.column_stack([dense(features), np.unique(targets, return_inverse=True)[1]])


def cells(template):
    return lambda text: re.sub(r"[^,\n]+", lambda cell: template.format(cell[0]), text)


OF_TEXT = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "doubled cr": lambda text: text.replace("\n", "\r\r\n"),
    "no last line end": str.rstrip,
    "dos end": lambda text: text + "\x1a",
    "empty lines": lambda text: "\n\n" + text.replace("\n", "\n \n", 2) + "\n\n",
    "trailing blanks": lambda text: text.replace("\n", " \t\n"),
    "comment": lambda text: "# saved on Monday\n" + text,
    "minus signs": lambda text: text.replace("-", "−"),
    "upper case": lambda text: text.upper(),
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
}
OF_TABLES = {
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").replace("\n", ";\n"),
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", "|"),
    "blanks": lambda text: text.replace("New Ulm", '"New Ulm"').replace(",", "   "),
    "padded": cells("  {} "),
    "quoted": cells('"{}"'),
    "single quotes": cells("'{}'"),
    "excel's hint": lambda text: "sep=;\n" + text.replace(",", ";"),
    "titles": lambda text: "Results of run 3\n\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n,,,\n", 2),
    "empty margins": lambda text: re.sub(r"(?m)^(.+)$", r",\1,,", text),
}
FILES = {
    "regression": (REGRESSION, samples),
    "classes": (CLASSES, samples),
    "matrix": (MATRIX, read_matrix),
    "vector": (VECTOR, read_vector),
}


@pytest.mark.parametrize("file", FILES)
@pytest.mark.parametrize("variant", [*OF_TEXT, *OF_TABLES])
def test_a_variant_of_a_table_gives_the_clean_result(save, file, variant):
    text, read = FILES[file]
    changed = (OF_TEXT | OF_TABLES)[variant](text)
    assert_array_equal(read(save(changed)), read(save(text, "clean.csv")))


@pytest.mark.parametrize("variant", OF_TEXT)
def test_a_variant_of_a_libsvm_file_gives_the_clean_result(save, variant):
    assert_array_equal(samples(save(OF_TEXT[variant](LIBSVM))), samples(save(LIBSVM, "clean")))


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ('"1,535.46"', "Write every number with a decimal point and no digit grouping.$"),
        ("1 535.46", "no digit grouping.$"),
        ("(1535.46)", "is not a number.$"),
        ("about 1535", "is not a number.$"),
        ("#DIV/0!", "is not a number.$"),
        ("n/a", "is not a number. problem.missing=drop"),
        ("", "the cell is empty. problem.missing=drop"),
    ],
)
def test_a_cell_that_is_no_number_is_named_with_its_cause(save, cell, cause):
    with pytest.raises(InputError, match=rf"line 2, column 1 \(area\): .*{cause}"):
        read_samples(save(REGRESSION.replace("1535.46", cell)))

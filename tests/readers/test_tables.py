import pytest

from rayrbc import InputError
from rayrbc.readers import read_matrix, read_samples, read_vector

pytestmark = pytest.mark.usefixtures("small_pieces", "either_way")

TABLE = [[1.5, -2, 1], [3, 4000.25, 0]]


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2,1\n3,4000.25,0\n",
        "a,b,y\n1.5,-2,1\n3,4000.25,0",
        "a, b, y\n1.5, -2, 1\n3, 4.00025e3, 0\n",
        '"a","b, net","y"\n"1.5","-2","1"\n"3","4000.25","0"\n',
        'a,"b\nin kg",y\n1.5,-2,1\n3,4000.25,0\n',
        "a;b;y\n1,5;-2;1\n3;4000,25;0\n",
        "1.5;-2;1\n3;4000.25;0\n",
        "sep=;\na;b;y\n1,5;-2;1\n3;4000,25;0\n",
        'a,b,y\n"1,5",-2,1\n3,"4000,25",0\n',
        "a\tb\ty\n1,5\t-2\t1\n3\t4000,25\t0\n",
        "a|b|y\n1.5|-2|1\n3|4000.25|0\n",
        "  1.5  -2 1\n\t3 4000.25  0 \n",
        'Title\n"1,5" -2 1\n"3" 4000,25 0\n',
        "Results of run 3\n1.5 -2 1\n3 4000.25 0\n",
        "My data, 2024\n\na,b,y\n1.5,-2,1\n\n,,\n3,4000.25,0\n\n",
        "Title;;\nExported;2024;\n;;\na;b;y\n1,5;-2;1\n3;4000,25;0\n",
        "a,b,y\nkg,m,-\n1.5,-2,1\n3,4000.25,0\n",
        "a,b,y\n-,-,\n1.5,-2,1\n3,4000.25,0\n",
        '"a","b","y"\n"1.5","-2","1",\n"3","4000.25","0",\n',
        "a,b,y,\n1.5,-2,1,\n3,4000.25,0,\n",
        ",a,b,y\n,1.5,-2,1\n,3,4000.25,0\n",
        ",1.5,-2,1\n,3,4000.25,0\n",
        ",a,b,y\n0,1.5,-2,1\n1,3,4000.25,0\n",
        ",0,1,2\n0,1.5,-2,1\n1,3,4000.25,0\n",
        '"","a","b","y"\n"Ann",1.5,-2,1\n"Bob",3,4000.25,0\n',
        "# a,b,y\n1.5,-2,1\n# a remark\n3,4000.25,0\n",
        "1.5,−2,1\n3,4000.25\xa0,0\n",
    ],
)
def test_spellings_of_one_table(save, text):
    path = save(text)
    assert read_matrix(path).tolist() == TABLE
    features, targets, _ = read_samples(path)
    assert features.tolist() == [row[:2] for row in TABLE]
    assert targets.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,y\n1,2,3\n4,,6\n", r"line 3, column 2 \(b\): the cell is empty"),
        ("1,2,3\n,5,6\n7,8,9\n", "line 2, column 1: the cell is empty"),
        ("1,2,3\n4,5\n7,8,9\n", "line 2: the row ends after 2 cell.*other rows have 3"),
        ("1,2\n4,5,6\n7,8,9\n", "line 1: the row ends after 2"),
        ("1,2,3\n4,5,6,7\n7,8,9\n", "line 2: the row ends after 4"),
        ("a,b,y\n1,2,\n3,4,\n", r"line 2, column 3 \(y\): the cell is empty"),
        ("a,b,y\n1,2\n3,4\n", "line 2: the row ends after 2 cell.*the header has 3"),
        ("a,b\n1,2,3\n4,5,6\n", "line 2: the row ends after 3 cell.*the header has 2"),
        ("1,x,3\n4,5,6\n", "line 1, column 2: 'x' is not a number"),
        ("1,x,z\n4,5,6\n", "line 1, column 2: 'x' is not a number"),
        ("a,b,y\n1,x,z\n4,5,6\n", "line 2, column 2 .*'x' is not a number"),
        ("NA,NA,NA\n4,5,6\n", "line 1, column 1: 'NA' is not"),
        ("1,2,3\n#N/A,5,6\n", "line 2, column 1: '#N/A' is not"),
        ("1,2,3\n4,nan,6\n", "line 2, column 2: 'nan' is not"),
        ("1,2,3\n4,inf,6\n", "line 2, column 2: 'inf' is not a finite"),
        ("1,2,3\n4,5,six\n7,8,9\n", "line 2, column 3: 'six' is not"),
        ("1,2,yes\n4,5,NA\n7,8,no\n", "line 2, column 3: 'NA' stands among text labels"),
        ("1,2,3\n4,5,6\nTotal,7,9\n", "line 3, column 1: 'Total' is not"),
        ("1,5;2\n1.234;3\n", "line 2, column 1: '1.234' .* decimal comma"),
        ('1.5,2\n"1,234.5",3\n', "line 2, column 1: '1,234.5' .* no digit grouping"),
        ('7,2\n"1,234",3\n', "line 2: '1,234' may have a decimal mark or a thousands"),
        ("0,1,2\n0.5,0.25,1\n", "line 1: this may be a header or a row of data"),
        ("name,kind,x\nAnn,cat,1\nBob,dog,2\n", "line 2, .*'Ann', look like identifiers"),
        ("a,b,y\n", "holds no rows of numbers"),
        ("1\n2\n", "has one column"),
    ],
)
def test_a_fault_is_named_not_guessed(save, text, message):
    with pytest.raises(InputError, match=message):
        read_samples(save(text))


@pytest.mark.parametrize(
    ("header", "target"),
    [
        *(("kind,a,b", target) for target in ("kind", 0, -3)),
        *((header, "kind") for header in ("# kind,a,b", "kind,2023,2024", "kind,a,b\n,kg,m")),
    ],
)
def test_text_labels_in_a_named_column(save, header, target):
    path = save(f"{header}\nspam,1,2\nham,3,4\n")
    features, targets, _ = read_samples(path, target)
    assert features.tolist() == [[1, 2], [3, 4]]
    assert targets.tolist() == ["spam", "ham"]


@pytest.mark.parametrize(
    ("text", "target", "message"),
    [
        ("size,price\n1,2\n", "prize", "Did you mean 'price'"),
        ("1,2\n", "price", "has no header"),
        ("1,2\n", 2, "has columns 0 to 1"),
        ("y,y\n1,2\n", "y", "several columns named 'y'"),
    ],
)
def test_a_target_that_is_not_one_column(save, text, target, message):
    with pytest.raises(InputError, match=message):
        read_samples(save(text), target)


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n2\n-3\n",
        "right-hand side\n1.5\n2\n\n-3",
        "1.5,2,-3",
        "1.5 2 -3\n",
        "1,5;2;-3\n",
        '"1,5"\n2\n-3\n',
        "1,5;\n2;\n-3;\n",
        ",0\n0,1.5\n1,2.0\n2,-3.0\n",
    ],
)
def test_spellings_of_one_vector(save, text):
    assert read_vector(save(text)).tolist() == [1.5, 2, -3]


def test_a_column_with_decimal_commas_is_not_taken_for_something_else(save):
    with pytest.raises(InputError, match="commas are decimal marks"):
        read_vector(save("1,5\n2,5\n3,5\n"))


def test_only_bounds_may_be_infinite(save):
    path = save("-inf\n0\nInf\n")
    assert read_vector(path, allow_infinite=True).tolist() == [-float("inf"), 0, float("inf")]
    with pytest.raises(InputError, match="-inf at entry 1"):
        read_vector(path)

"""A table gives the clean file's numbers however it was saved, or an error that says where."""

import gzip
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from funnystrom._cli.readers import Options, read

POINTS = np.array([[1.5, -2, 1250.25], [0.25, 3, 4e-7], [7, 8.125, 9]])
ROWS = "1.5,-2,1250.25\n0.25,3,4e-7\n7,8.125,9\n"
HEADED = "größe,b,c\n" + ROWS
EUROPEAN = HEADED.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "TABLE.CSV"

    def write_and_read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, Options(**options))

    return write_and_read


def labelled(header, labels):
    return header + "".join(map("{},{}\n".format, labels, ROWS.splitlines()))


SAME = {
    "bare": ROWS,
    "header": HEADED,
    "title": "Survey\n\n" + HEADED,
    "title alone": "Survey of 2024\n" + ROWS,
    "padded title": "Survey,,\n,,\n" + HEADED,
    "title with numbers": "Survey, 2024, final\n2024\n" + HEADED,
    "title with an open quote": 'Pipes of 5" bore\n' + HEADED,
    "title of names and values": "Site,Oslo,north\nYear,2024,final\n" + HEADED,
    "units": "a,b,c\nkg,m,s\n" + ROWS,
    "heading like a missing value": "RI,Na,Mg\n" + ROWS,
    "heading of two lines": '"mass\nin kg",b,c\n' + ROWS,
    "comments": "# a,b,c\n" + ROWS + "# end\n",
    "index": labelled(",a,b,c\n", "012"),
    "index of names": labelled('"","a","b","c"\n', ["x", "y", "z"]),
    "index saved twice": labelled(",Unnamed: 0,a,b,c\n", ["0,4", "1,5", "2,6"]),
    "index and numbered columns": labelled(",0,1,2\n", "582"),
    "index and spaces": labelled(",a,b,c\n", "582").replace(",", " "),
    "title, index and spaces": labelled("My own survey data\n,a,b,c\n", "012").replace(",", " "),
    "labelled square": labelled(",10,20,50\n", [10, 20, 50]),
    "empty rows": "\n" + HEADED.replace("\n", "\n\n  \n,,\n"),
    "empty first column": labelled("", ["", "", ""]),
    "empty last column": HEADED.replace("\n", ",\n"),
    "no last line end": ROWS.strip(),
    "CRLF": HEADED.replace("\n", "\r\n"),
    "CR": HEADED.replace("\n", "\r"),
    "end-of-file mark": ROWS + "\x1a",
    "tabs": HEADED.replace(",", "\t"),
    "bars": HEADED.replace(",", " | "),
    "spaces": "My own survey data\n  " + HEADED.replace(",", "   "),
    "padded commas": HEADED.replace(",", ",\t"),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', HEADED),
    "declared delimiter": "sep=:\n" + HEADED.replace(",", ":"),
    "semicolons": HEADED.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "decimal commas in quotes": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "thousands": HEADED.replace("1250.25", '"1,250.25"'),
    "European thousands": EUROPEAN.replace("1250", "1.250"),
    "spaced thousands": EUROPEAN.replace("1250", "1\u00a0250").encode("cp1252"),
    "typeset minus": ROWS.replace("-", "−"),
    "Fortran exponent": ROWS.replace("e", "D"),
    "byte-order mark": ROWS.encode("utf-8-sig"),
    "Shift JIS": ("表,ポ,長さ\n" + ROWS).encode("cp932"),
    "gzip": gzip.compress(EUROPEAN.encode("utf-16")),
} | {name: HEADED.encode(name) for name in ("utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp850")}


@pytest.mark.parametrize("name", SAME)
def test_gives_the_clean_result(table, name):
    assert_array_equal(table(SAME[name]).matrix, POINTS)
    assert_array_equal(table(SAME[name], columns="2-").matrix, POINTS[:, 1:])


@pytest.mark.parametrize(
    "content", ["1.5\n-2\n", "Run 7, raw\nx\n1.5\n-2\n", "x,\n1.5,\n-2,\n", ",x\n0,1.5\n1,-2\n"]
)
def test_one_column(table, content):
    assert table(content).matrix.tolist() == [[1.5], [-2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n3,\n5,6\n", r"line 3, column 2 \('b'\) is empty"),
        ("a,b\n1,2\n3\n5,6\n", "line 3, column 2 .* is missing"),
        ("1,\n2,\n3,4\n", "line 1, column 2 is empty"),
        (",1\n3,4\n5,6\n", "line 1, column 1 is empty"),
        (",2.5\n3,4\n5,6\n", "line 1, column 1 is empty"),
        ("1\t2\t3\n4\t\t6\n", "line 2, column 2 is empty"),
        ("a,kind\n1,red\n2,blue\n", r"line 2, column 2 \('kind'\) has 'red'.*--columns"),
        ("Model 3 2020\t1.5\nModel 4 2021\t2.5\n", "line 1, column 1 has 'Model 3 2020'"),
        ("1,2x\n3,4\n5,6\n", "line 1, column 2 has '2x'"),
        ("NaN,NaN\n3,4\n", "line 1, column 1 has 'NaN'"),
        ("x\nabout 7\n3\n4\n", "line 2, column 1 .* has 'about 7'"),
        ("a,b,c\nabout,7\n1,2,3\n4,5,6\n", "line 2, column 3 .* is missing"),
        ("1,2\n1_0,4\n", "line 2, column 1 has '1_0'"),
        ("1,2\n1e999,4\n", "line 2, column 1 has '1e999', which is too large"),
        ("1,2\n\r\n#N/A,4\n", "line 3, column 1 has '#N/A'"),
        ("1 2 3\n4 5\n6 7 8\n", "line 2, column 3 is missing"),
        ("1,2\n3,4,5\n6,7\n", "line 2, column 3 has '5'"),
        ("a,b\n1,2\na,b\n3,4\n", "line 3, column 1 .* has 'a'"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 1 has headings up to column 2.*up to column 4"),
        (",a,b\n0,1,2\n1,x,4\n", r"line 3, column 1 after the index \('a'\)"),
        (",a,b\n0,1,2\n1,3,4\nTotal,4,6\n", "line 4, column 1 has 'Total'"),
        ("1;0,5\n2;0.25\n", "line 2, column 2 has '0.25'"),
        ('a,"b\n1,2\n3,4"\n5,6\n', "line 1 opens a quote"),
        ("1,2\n" * 500 + "3,\n", "line 501, column 2 is empty"),
        ("a,b\n", "no numbers"),
        ("\n \n", "empty"),
        (gzip.compress(ROWS.encode(), mtime=0)[:-6], "damaged"),
        (bytes(range(256)), "neither text nor"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_fault_is_named(table, content, message):
    with pytest.raises(ValueError, match=rf"TABLE\.CSV: .*{message}"):
        table(content)


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("1,234\t5\n", "line 1, column 1.*--decimal", {"decimal": "."}, [[1234, 5]]),
        ("1,234\t5\n", "line 1, column 1.*--decimal", {"decimal": ","}, [[1.234, 5]]),
        ("5;1.234\n", "line 1, column 2.*--decimal", {"decimal": ","}, [[5, 1234]]),
        ("0,5;1.234\n", "line 1, column 2.*--decimal ,", {"decimal": ","}, [[0.5, 1234]]),
        ("1,5\n2,05\n", "line 2, column 2.*--delimiter", {"delimiter": ";"}, [[1.5], [2.05]]),
        ("1,5\n-0,5\n", "line 2, column 2.*--delimiter", {"delimiter": ";"}, [[1.5], [-0.5]]),
        ("x\n1,5\n2,5\n", "line 1 .*--delimiter", {"delimiter": ";"}, [[1.5], [2.5]]),
        ("0,1\n.5,2\n", "line 1 .*--header", {"header": True}, [[0.5, 2]]),
        ("0,1\n.5,2\n", "line 1 .*--no-header", {"header": False}, [[0, 1], [0.5, 2]]),
        ('"a" "b"\n"1" 5 6\n"2" 7 8\n', "line 1 .*--header", {"header": True}, [[5, 6], [7, 8]]),
        ('"a" "b"\n"9" 5 6\n"4" 7 8\n', "line 1 .*--header", {"header": True}, [[5, 6], [7, 8]]),
        ("1 234,5\n", "line 1, column 1.*--delimiter space", {"delimiter": " "}, [[1, 234.5]]),
        ("1 234,5\n", "line 1, column 1.*--delimiter ,", {"delimiter": ","}, [[1234, 5]]),
        ("Run 7\n1 2\n3 4\n", "line 1, column 1.*--skip 1", {"skip": 1}, [[1, 2], [3, 4]]),
        (",a\n0.5,2\n1.5,3\n", "column 1 .*line 2.*--columns", {"columns": "1-"}, [[2], [3]]),
        ("a,k\n1,red\n2,\n", "line 2, column 2.*--columns", {"columns": "a"}, [[1], [2]]),
    ],
)
def test_the_option_that_an_error_names_settles_it(table, content, message, options, expected):
    with pytest.raises(ValueError, match=message):
        table(content)
    assert table(content, **options).matrix.tolist() == expected


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("name,x\nAnn,NA\nBob,2\n", "x", "line 2, column 2 .* has 'NA'"),
        ("name,x,y\nAnn,,\nBob,2,3\n", "x,y", "line 2, column 2 .* is empty"),
        ("Ann,NA\nBob,2\n", "2", "line 1, column 2 has 'NA'"),
        ("x,kind\n1,a\n2,b\nNA,c\n3,7\n", "1", "line 4, column 1 .* has 'NA'"),
        ("1,a\n2,b\nlost,c\n3,7\n", "1", "line 3, column 1 has 'lost'"),
        ("a,b\n1,\nlost,lost\n3,4\n", None, "line 2, column 2 .* is empty"),
        ("a,b\nNA,\n3,4\n", None, "line 2, column 1 .* has 'NA'"),
        ("a,b\n<NA>,<NA>\n3,4\n", None, "line 2, column 1 .* has '<NA>'"),
        ("a,b\n—,..\n3,4\n", None, "line 2, column 1 .* has '—'"),
    ],
)
def test_a_faulty_row_does_not_pass_for_a_title_or_a_header(table, content, columns, message):
    with pytest.raises(ValueError, match=message):
        table(content, columns=columns)


def test_the_decimal_mark_is_found_however_late(table):
    assert table("1,234\t5\n" * 300 + "0,5\t6\n").matrix[0].tolist() == [1.234, 5]


def test_an_empty_first_row_is_noted(table):
    assert table("a,b\n,\n1,2\n").notes == ["header in line 1", "nothing in line 2"]


def test_all_that_is_passed_over_is_noted(table):
    assert table("Survey\n;a;b\n0;1,5;2\n\n# checked\n1;3;4\n").notes == [
        "title in line 1",
        "header in line 2",
        "comment in line 5",
        "nothing in line 4",
        "index column left out",
        "decimal commas",
    ]


@pytest.mark.parametrize(
    ("columns", "expected"), [("2-", [1, 2]), ("-2", [0, 1]), ("c, Größe", [2, 0]), ("b,3", [1, 2])]
)
@pytest.mark.parametrize("content", [HEADED, HEADED.encode("cp1252"), "# " + HEADED])
def test_columns(table, content, columns, expected):
    assert_array_equal(table(content, columns=columns).matrix, POINTS[:, expected])


@pytest.mark.parametrize(
    ("columns", "message"),
    [("0", "are 1-3"), ("2-4", "are 1-3"), ("z", "'größe', 'b', 'c'"), ("b,2", "more than once")],
)
def test_bad_columns(table, columns, message):
    with pytest.raises(ValueError, match=message):
        table(HEADED, columns=columns)


def test_a_number_that_is_also_a_heading_is_not_guessed(table):
    with pytest.raises(ValueError, match="may mean the heading of column 2"):
        table(labelled(",0,1,2\n", "012"), columns="1")


@given(
    arrays(int, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.integers(4, 99)),
    st.sampled_from(",;\t"),
    st.sampled_from(["", "x", "4x", "nan"]),
    st.booleans(),
    st.data(),
)
def test_a_bad_cell_is_found_wherever_it_is(table, X, delimiter, bad, headed, data):
    i, j = (data.draw(st.integers(0, length - 1)) for length in X.shape)
    rows = [["a"] * X.shape[1]] * headed + X.astype(str).tolist()
    rows[i + headed][j] = bad
    with pytest.raises(ValueError, match=f"line {i + headed + 1}, column {j + 1}"):
        table("\n".join(map(delimiter.join, rows)))


@given(
    arrays(
        float, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.floats(-1e30, 1e30)
    ),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,"]),
    st.sampled_from(["", "A title\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_every_bit_survives(table, X, style, title, encoding):
    delimiter, decimal = style
    rows = [["x"] * X.shape[1], *([f"{x:.17e}".replace(".", decimal) for x in row] for row in X)]
    content = title + "\n".join(map(delimiter.join, rows))
    assert_array_equal(table(content.encode(encoding)).matrix, X)

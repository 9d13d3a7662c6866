"""Harwell–Boeing and Rutherford–Boeing files, typed out as Fortran writes them."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from funnystrom._cli.readers import read

A = np.array([[4.0, 1, 0], [1, 3, -0.5], [0, -0.5, 2]])
VALUES = " 4.000E+00 1.000E+00 3.000E+00\n-5.000E-01 2.000E+00\n"


def boeing(values=VALUES, form="(3E10.3)", kind="RSA", counts="4 1 1 2 0", rows="12233"):
    """The lower triangle of A, unless told otherwise. The indices touch."""
    counts = "".join(f"{count:>14}" for count in counts.split())
    return (
        f"{'1A title, with 2 numbers':72}KEY\n{counts}\n{kind:14}{3:14}{3:14}{5:14}{0:14}\n"
        f"{'(16I5)':16}{'(80I1)':16}{form:20}\n    1    3    5    6\n{rows}\n{values}"
    )


@pytest.fixture
def matrix(tmp_path):
    def write_and_read(content, name="matrix"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read(tmp_path / name).matrix.toarray()

    return write_and_read


SOUND = {
    "harwell": boeing(),
    "rutherford": boeing(kind="rsa", counts="4 1 1 2"),
    "hermitian": boeing(kind="RHA"),
    "gzipped": gzip.compress(boeing().encode()),
    "windows": boeing().replace("\n", "  \r\n") + "\r\n",
    "no title": "\n" + boeing().partition("\n")[2],
    "D exponents": boeing(VALUES.replace("E", "D"), "(3D10.3)"),
    "scale and exponents": boeing(form="(1P,3E10.3)"),
    "scale without comma": boeing(form="(1p3e10.3e2)"),
    "scale in a group": boeing(form="(3(1PE10.3))"),
    "scale alone": boeing(" 40.0 10.0 30.0 -5.0 20.0\n", "(1P,5F5.1)"),
    "implied point": boeing(" 400 100 300 -50 200\n", "(5F4.2)"),
    "touching": boeing("0.40D+010.10D+010.30D+01-.50D+000.20D+01\n", "(5D8.2)"),
    "no letter": boeing(" 0.4+001 0.1+001 0.3+001-5.0-001 0.2+001\n", "(5E8.1)"),
    "blank for plus": boeing(VALUES.replace("E+", "E ")),
    "skipped columns": boeing(form="(3(1X,E9.3))", values=VALUES.replace("-5.000", " -5.00")),
    "general format": boeing("  4.0      1.0      3.0    \n -0.5      2.0    \n", "(3G9.2)"),
    "right-hand side": boeing(VALUES + " 1.0 1.0 1.0\n", counts="5 1 1 2 1").replace(
        "\n    1    3", f"(3F4.1)\n{'F':14}{1:14}{0:14}\n    1    3"
    ),
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_files(matrix, name):
    assert_array_equal(matrix(SOUND[name]), A)


def test_other_types(matrix):
    assert_array_equal(matrix(boeing(kind="RUA")), np.tril(A))
    assert_array_equal(matrix(boeing("", "", "psa")), A != 0)
    assert_array_equal(matrix(boeing(" 8 2 6-1 4\n", "(5I2)", "isa")), 2 * A)


@pytest.mark.parametrize("shape", [(40, 40), (31, 7)])
def test_what_scipy_writes_though_it_misses_its_own_columns(tmp_path, shape):
    rng = np.random.default_rng(0)
    wanted = rng.standard_normal(shape) * (rng.random(shape) < 0.3)
    scipy.io.hb_write(tmp_path / "A.hb", scipy.sparse.csc_array(wanted))
    assert_array_equal(read(tmp_path / "A.hb").matrix.toarray(), wanted)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (boeing(kind="CSA"), "complex"),
        (boeing(kind="RZA"), "skew-symmetric"),
        (boeing(kind="RSE"), "finite elements"),
        (boeing(kind="qsa"), "another file"),
        (boeing(rows="12133"), "both triangles"),
        (boeing(rows="12234"), "row index 4, outside 1 to 3"),
        (boeing(rows="02233"), "row index 0"),
        (boeing().replace("    3    5    6", "    5    3    6"), "pointers do not rise"),
        (boeing().replace("(16I5)", "(9F5.0)"), "column pointers have the format"),
        (boeing().replace(f"{5:14}", f"{10**13:15}"), "GB of memory"),
        (boeing(form=""), "should name 3 formats"),
        (boeing(form="(3A10)"), "not a Fortran format"),
        (boeing(form="(999999999E10.3)"), "not a Fortran format"),
        (boeing(VALUES.replace("1.000E+00", "*********")), "line 7 .* columns 11 to 20"),
        (boeing(VALUES.replace("1.000E+00", "        1")), "line 7 .* with a decimal point"),
        (boeing(VALUES[:-1] + " 7.000E+00\n"), "line 8 has '7.000E.00' after"),
        (boeing(VALUES + VALUES), "end in line 8, but the file goes on"),
        ("1,2\n3,4\n", "lacks the header"),
    ],
    ids=lambda text: text[:20],
)
def test_faulty_files(matrix, content, message):
    with pytest.raises(ValueError, match=f"A.rsa: .*{message}"):
        matrix(content, "A.rsa")


@pytest.mark.parametrize("name", ["harwell", "touching", "implied point", "no letter"])
def test_a_file_that_is_cut_anywhere_is_refused(matrix, name):
    whole = SOUND[name].rstrip()
    for length in range(len(whole)):
        with pytest.raises(ValueError, match=r"A\.rb: "):
            matrix(whole[:length], "A.rb")

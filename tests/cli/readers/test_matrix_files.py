"""NumPy, Matrix Market and MATLAB files: sound, damaged, and lying about their size."""

import gzip
import io
import os
import pickle
import struct
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import funnystrom as fn
from funnystrom._cli.readers import Options, read

A = np.array([[4.0, 1, 0], [1, 3, -0.5], [0, -0.5, 2]])
SPARSE = scipy.sparse.csr_array(A)
BANNER = "%%MatrixMarket matrix coordinate real symmetric\n"
MARKET = BANNER + "% größe\n3 3 5\n1 1 4\n2 1 1\n2 2 3\n3 2 -0.5\n3 3 2\n"


def saved(save, *args, **kwargs):
    save(buffer := io.BytesIO(), *args, **kwargs)
    return buffer.getvalue()


def npy_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, header)


def zipped(name, content, *others):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(name, content)
        for other in others:
            archive.writestr(other, "")
    return buffer.getvalue()


def csr_file(**changes):
    fields = {"data": SPARSE.data, "indices": SPARSE.indices, "indptr": SPARSE.indptr}
    return saved(np.savez, **(fields | {"format": "csr", "shape": (3, 3)} | changes))


@pytest.fixture
def matrix(tmp_path):
    def write_and_read(name, content, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        found = read(tmp_path / name, Options(**options)).matrix
        return found.toarray() if hasattr(found, "toarray") else found

    return write_and_read


def with_matlab_objects(content):
    """Add two variables of the opaque class, in which MATLAB saves strings, tables and dates."""
    for name in b"s", b"t":
        body = struct.pack("<4I", 6, 8, 17, 0)
        for word in (name, b"MCOS", b"string"):
            body += struct.pack("<2I8s", 1, len(word), word)
        body += saved(scipy.io.savemat, {"x": np.uint32([1, 2])})[128:]
        content += struct.pack("<2I", 14, len(body)) + body
    return content


SOUND = {
    "with object.mat": with_matlab_objects(saved(scipy.io.savemat, {"A": A})),
    "plain.npy": saved(np.save, A),
    "big-endian.NPY": saved(np.save, A.astype(">f4")),
    "no extension": saved(np.save, A),
    "dense.npz": saved(np.savez_compressed, K=A, y=np.ones(3), name="K"),
    "symmetric.mtx": MARKET,
    "upper.mtx": MARKET.replace("2 1 1", "1 2 1").replace("3 2 -", "2 3 -"),
    "general.mtx": saved(scipy.io.mmwrite, SPARSE, symmetry="general"),
    "array.mtx": saved(scipy.io.mmwrite, A, symmetry="general"),
    "symmetric array.mtx": saved(scipy.io.mmwrite, A, symmetry="symmetric"),
    "packed.MTX.GZ": gzip.compress(MARKET.encode()),
    "windows.mtx": MARKET.replace("\n", "\r\n").encode("utf-16"),
    "untidy.txt": MARKET.upper().replace("\n", " \n\n").replace("2 2 3", "%\n2\t2 +0.3D+01")[:-2],
    "dense.mat": saved(scipy.io.savemat, {"A": A, "n": 3, "name": "A"}),
    "sparse.mat": saved(scipy.io.savemat, {"A": SPARSE}, do_compression=True),
    "version 4.MAT": saved(scipy.io.savemat, {"A": A}, format="4"),
    "sparse version 4.mat": saved(scipy.io.savemat, {"A": SPARSE}, format="4"),
    "collection.mat": saved(scipy.io.savemat, {"Problem": {"A": SPARSE, "id": 7, "kind": "x"}}),
    "explicit zeros.mat": saved(
        scipy.io.savemat, {"Problem": {"Zeros": 0 * SPARSE, "A": SPARSE, "aux": {"xy": A[:, :2]}}}
    ),
    "hermitian.mtx": MARKET.replace("symmetric", "hermitian"),
    "hermitian array.mtx": "%%MatrixMarket matrix array real Hermitian\n3 3\n4\n1\n0\n3\n-.5\n2\n",
    "table.csv.zip": zipped("table.csv", saved(np.savetxt, A, delimiter=",")),
    "finder.zip": zipped("d/A.mtx", MARKET, "d/", "d/.DS_Store", "__MACOSX/d/._A.mtx"),
    "finder npy.zip": zipped("A.npy", saved(np.save, A), "__MACOSX/", "__MACOSX/._A.npy"),
    "matlab.zip": zipped("../A.mat", saved(scipy.io.savemat, {"A": A}, format="4")),
    "sparse.zip": zipped("A.npz", saved(scipy.sparse.save_npz, SPARSE)),
} | {
    f"{kind}.npz": saved(scipy.sparse.save_npz, SPARSE.asformat(kind))
    for kind in ("csr", "csc", "coo", "bsr", "dia")
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_files(matrix, name):
    assert_array_equal(matrix(name, SOUND[name]), A)
    assert_array_equal(matrix("again " + name, SOUND[name], columns="3,1"), A[:, [2, 0]])


@pytest.mark.parametrize("order", "CF")
def test_npy_is_mapped_and_read_only(matrix, order):
    X = np.arange(6, dtype=np.float32).reshape(3, 2).copy(order)
    found = matrix("X.npy", saved(np.save, X))
    assert isinstance(found, np.memmap)
    assert not found.flags.writeable
    assert_array_equal(found, X, strict=True)


def test_pattern_and_repeated_entries(matrix):
    content = "%%MatrixMarket matrix coordinate pattern general\n2 2 3\n1 1\n1 1\n2 1\n"
    assert matrix("graph.mtx", content).tolist() == [[2, 0], [1, 0]]


@pytest.mark.parametrize("layout", ["coordinate", "array"])
def test_unsigned_integers(matrix, layout):
    body = f"1 1 1\n1 1 {2**63}\n" if layout == "coordinate" else f"1 1\n{2**63}\n"
    content = f"%%MatrixMarket matrix {layout} unsigned-integer general\n{body}"
    assert matrix("counts.mtx", content).tolist() == [[2.0**63]]


def test_options_reach_a_zipped_table(matrix):
    content = zipped("points.csv", "x;y\n1,5;2\n3;4\n")
    assert matrix("points.zip", content, columns="x", decimal=",").tolist() == [[1.5], [3]]


def test_a_saved_result_is_a_matrix(tmp_path):
    fn.nystrom(A, 3, rng=0).save(tmp_path / "A.npz")
    assert_allclose(read(tmp_path / "A.npz").matrix.toarray(), A, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("two.npz", saved(np.savez, K=A, M=2 * A)),
        ("two.mat", saved(scipy.io.savemat, {"K": A, "M": 2 * A})),
    ],
    ids=["npz", "mat"],
)
def test_one_of_several_arrays_is_never_guessed(matrix, name, content):
    with pytest.raises(ValueError, match=r"--variable: K \(3 x 3\), M \(3 x 3\)"):
        matrix(name, content)
    with pytest.raises(ValueError, match=r"no array 'Z'.*K.*M"):
        matrix(name, content, variable="Z")
    assert_array_equal(matrix(name, content, variable="M"), 2 * A)


HUGE = struct.pack("<ii", 2**30, 2**30)
FAULTY = {
    "huge.npy": (npy_header((10**6, 10**6)), "claims the shape .* but it holds 0"),
    "huge.npz": (zipped("A.npy", npy_header((10**6, 10**6))), "does not hold the shape"),
    "huge sparse.npz": (csr_file(shape=(10**13, 10**13)), "GB of memory, and "),
    "huge.mtx": (BANNER + f"{10**13} {10**13} 1\n1 1 1\n", "GB of memory, and "),
    "many.mtx": (BANNER + f"3 3 {10**13}\n1 1 1\n", "GB of memory, and "),
    "absurd.mtx": (BANNER + f"3 {10**400} 1\n1 1 1\n", "impossible size"),
    "huge.mat": (SOUND["dense.mat"].replace(struct.pack("<ii", 3, 3), HUGE), "GB of memory"),
    "cut.npy": (SOUND["plain.npy"][:-1], "cut short"),
    "cut.npz": (SOUND["csr.npz"][:-30], "damaged"),
    "cut.mat": (SOUND["sparse.mat"][:-9], "damaged"),
    "bad type.mat": (
        SOUND["dense.mat"].replace(struct.pack("<ii", 9, 72), struct.pack("<ii", 0, 72)),
        "damaged",
    ),
    "cut.mtx": (MARKET.removesuffix("3 3 2\n"), "line 3 claims 5 entries, but the file holds 4"),
    "long.mtx": (MARKET + "3 1 2\n", "holds 6"),
    "comma.mtx": (MARKET.replace("0.5", "0,5"), "line 7 .*'3 2 -0,5'"),
    "extra.mtx": (MARKET.replace("2 2 3", "2 2 3 1"), "line 6 .*'2 2 3 1'"),
    "fraction.mtx": (MARKET.replace("real", "integer"), "line 7 "),
    "outside.mtx": (MARKET.replace("3 3 2", "4 3 2"), "(?i:line 8)"),
    "both.mtx": (MARKET.replace("3 3 5", "3 3 6") + "1 2 1\n", "both triangles"),
    "oblong.mtx": (MARKET.replace("3 3 5", "3 4 5"), "symmetric matrix the size 3 x 4"),
    "no banner.mtx": (MARKET.removeprefix(BANNER), "should begin with %%MatrixMarket"),
    "outside.npz": (csr_file(indices=SPARSE.indices + 1), "sparse index 3"),
    "complex.mtx": (saved(scipy.io.mmwrite, 1j * SPARSE), "complex"),
    "complex.npy": (saved(np.save, 1j * A), "complex"),
    "complex.mat": (saved(scipy.io.savemat, {"A": 1j * A}), "complex"),
    "cube.npy": (saved(np.save, np.ones((2, 2, 2))), "not a matrix"),
    "empty.npy": (saved(np.save, np.ones((0, 0))), "empty"),
    "text.npy": ("1,2\n", "not an .npy file"),
    "negative.mtx": (MARKET.replace("real", "unsigned-integer").replace("0.5", "1"), "line 7 "),
    "two.zip": (zipped("a.csv", "1", "b.csv"), "2 files .'a.csv', 'b.csv'.; unpack"),
    "folder.zip": (zipped("d/", ""), "no file in it"),
    "nested.zip": (zipped("b.zip", SOUND["table.csv.zip"]), "archive within an archive"),
    "altered.zip": (zipped("a.csv", "12345").replace(b"12345", b"12346"), "damaged"),
    "bad cell.zip": (zipped("a.csv", "1,2\n3,x\n"), "'a.csv' in it, line 2, column 2"),
    "bad npz.zip": (zipped("A.npz", "text"), "'A.npz' in it, it is damaged"),
    "workbook": (zipped("[Content_Types].xml", "", "xl/workbook.xml"), "save the sheet as CSV"),
    "collection.tar.gz": (gzip.compress(tarfile.TarInfo("A.mtx").tobuf()), "tar archive; unpack"),
    "beside the problem.mat": (
        saved(scipy.io.savemat, {"Problem": {"A": SPARSE}, "K": A}),
        "choose one with --variable",
    ),
    "ascii.mat": (saved(np.savetxt, A), "it is text.*rename it"),
    "sheet.xlsx": (zipped("xl/workbook.xml", ""), "save the sheet as CSV"),
    "packed.npy.gz": (gzip.compress(SOUND["plain.npy"]), "unpack it first"),
}


@pytest.mark.parametrize("name", FAULTY)
def test_faulty_files(matrix, name):
    content, message = FAULTY[name]
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        matrix(name, content)


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="a pipe has no path")
@pytest.mark.parametrize("name", ["plain.npy", "csr.npz", "dense.mat"])
def test_a_binary_file_in_a_pipe_is_not_called_damaged(name):
    outlet, inlet = os.pipe()
    with open(inlet, "wb") as pipe:
        pipe.write(SOUND[name])
    with open(outlet, "rb"), pytest.raises(ValueError, match="only text is read from a pipe"):
        read(f"/dev/fd/{outlet}")


class Unpickled:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


@pytest.mark.parametrize("save", [np.save, np.savez, lambda file, x: pickle.dump(x, file)])
def test_nothing_is_unpickled(matrix, save):
    with pytest.raises(ValueError, match="never loaded"):
        matrix("objects", saved(save, np.array([Unpickled()])))


def test_objects_beside_a_matrix_are_passed_over(matrix, tmp_path):
    objects = np.array([Unpickled()])
    content = saved(np.savez, about=objects, A=A)
    assert_array_equal(matrix("A.npz", content), A)
    assert read(tmp_path / "A.npz").notes == ["the array 'A'", "the pickled 'about' left out"]
    assert_array_equal(matrix("sparse.npz", csr_file(about=objects)), A)
    with pytest.raises(ValueError, match=r"'about' holds .* never loaded"):
        matrix("A.npz", content, variable="about")
    with pytest.raises(ValueError, match=r"no matrix, and its array 'K' .*save_npz"):
        matrix("K.npz", saved(np.savez, K=SPARSE, y=np.ones(3)))


def test_an_option_without_effect_is_refused(matrix):
    with pytest.raises(ValueError, match="--skip does not apply"):
        matrix("A.npy", SOUND["plain.npy"], skip=1)

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from funnystrom_core import draw

pytestmark = pytest.mark.usefixtures("instruction_set")
KEY = 0x0123456789ABCDEF


def drawn(kernel, shape, row=0, column=0, dtype=float, stream=0):
    out = np.empty(shape, dtype)
    kernel(KEY, stream, row, column, out)
    return out


def philox(counter, key):
    c, (k0, k1), mask = list(counter), (key & 0xFFFFFFFF, key >> 32), 0xFFFFFFFF
    for _ in range(10):
        p0, p1 = 0xD2511F53 * c[0], 0xCD9E8D57 * c[2]
        c = [p1 >> 32 ^ c[1] ^ k0, p1 & mask, p0 >> 32 ^ c[3] ^ k1, p0 & mask]
        k0, k1 = k0 + 0x9E3779B9 & mask, k1 + 0xBB67AE85 & mask
    return c


def test_normals_are_box_muller_of_philox():
    assert philox([0] * 4, 0) == [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]  # Random123's
    quad = 2**33 + 5
    found = drawn(draw.normals, (4, 70), row=4 * quad, stream=2)
    for column in range(70):
        words = philox([column, 2, quad & 0xFFFFFFFF, quad >> 32], KEY)
        for i in (0, 2):
            radius, bits = np.sqrt(-2 * np.log((words[i] >> 1 | 1) / 2**31)), words[i + 1]
            angle = np.pi / 4 * (1 + ((bits << 2) + 2**31) % 2**32 / 2**31 - 1)
            signs = [1 - 2 * (bits >> 31), 1 - 2 * (bits >> 30 & 1)]
            wanted = radius * np.array([np.cos(angle), np.sin(angle)]) * signs
            assert_allclose(found[i : i + 2, column], wanted, atol=3e-6)


def test_normals_keep_every_bit_that_saved_sketches_rely_on():
    bits = drawn(draw.normals, (1000, 70), dtype=np.float32).view(np.uint32)
    assert bits.sum(dtype=np.uint64) == 149376456494496


def test_normals_are_normal_and_independent():
    X = drawn(draw.normals, (20_000, 16))
    assert stats.kstest(X.ravel(), "norm").pvalue > 1e-3
    for Y in (X.reshape(5000, 64), X.reshape(5000, 64) ** 2):
        assert np.abs(np.corrcoef(Y.T) - np.eye(64)).max() < 5 / np.sqrt(5000)


@pytest.mark.parametrize("kernel", [draw.normals, draw.signs])
def test_an_entry_depends_only_on_its_position(kernel):
    whole = drawn(kernel, (300, 150))
    assert_array_equal(drawn(kernel, (200, 71), 33, 9, np.float32), whole[33:233, 9:80])
    assert abs(whole.mean()) < 4 / np.sqrt(whole.size)
    assert whole.var() == pytest.approx(1, abs=0.03)

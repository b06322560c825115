"""The frozen generator: known answers, and docs/generator.md reimplemented in plain Python."""

import hashlib
import math

import numpy as np
import pytest

import cgpu
from cgpu._base.generator import normal_pairs, words


def word(key, counter):
    z = (key + (counter + 1) * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def exact_box_muller(bits):
    radius = math.sqrt(-2 * math.log(((bits >> 24) + 0.5) / 2**40)) * (-1 if bits >> 23 & 1 else 1)
    angle = (bits % 2**22 - 2**21 + 0.5) * math.pi / 2**23
    pair = radius * math.cos(angle), radius * math.sin(angle)
    return pair[::-1] if bits >> 22 & 1 else pair


def test_splitmix64_gives_its_published_outputs():
    published = [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
        4593380528125082431,
        16408922859458223821,
    ]
    assert words(1234567, np.arange(5, dtype=np.uint64)).tolist() == published


@pytest.mark.parametrize("seed", [0, 1, 2**64 - 1])
@pytest.mark.parametrize("buckets", [1, 40, 2**32 - 1, 2**32, 2**62 - 57])
def test_countgauss_follows_the_specification(seed, buckets):
    root = word(seed, 0)
    T = cgpu.CountGauss(6, 2**62, buckets, seed, normalize=False)
    for j in (0, 1, 2**32, 2**62 - 1):
        bits = word(word(root, 1), j)
        key = word(word(root, 0), bits * buckets >> 64)
        expected = np.ravel([exact_box_muller(word(key, pair)) for pair in range(3)]) * (-1 if bits & 1 else 1)
        np.testing.assert_allclose(T[:, j : j + 1].toarray()[:, 0], expected, atol=2e-6)


def test_stacked_countsketch_follows_the_specification():
    expected = np.zeros((11, 30))
    for layer, (first, size) in enumerate([(0, 4), (4, 4), (8, 3)]):
        for j in range(30):
            bits = word(word(word(9, 0), 1 + layer), j)
            expected[first + (bits * size >> 64), j] = (-1 if bits & 1 else 1) / math.sqrt(3)
    np.testing.assert_allclose(cgpu.CountSketch(11, 30, 3, seed=9).toarray(), expected, rtol=1e-15)


def test_the_extreme_words_give_finite_accurate_normals():
    bits = [high << 24 | low for high in (0, 1, 2**16, 2**39, 2**40 - 1) for low in (0, 2**21, 2**22 - 1, 2**24 - 1)]
    expected = [exact_box_muller(value) for value in bits]
    np.testing.assert_allclose(normal_pairs(np.array(bits, np.uint64)), expected, atol=2e-6)
    assert np.abs(expected).max() > 7.5


@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_known_answers(backend, monkeypatch):
    """If this fails, seeds no longer give the operators that users have relied on."""
    monkeypatch.setenv("CGPU_BACKEND", backend)
    operators = [
        cgpu.CountGauss(101, 5000, seed=0, normalize=False),
        cgpu.Gaussian(1000, 1000, seed=1),
        cgpu.CountSketch(100, 5000, seed=2),
        cgpu.CountSketch(100, 5000, nonzeros=7, seed=3),
    ]
    digests = [hashlib.sha256(T.toarray().astype("<f8").tobytes()).hexdigest()[:16] for T in operators]
    assert digests == ["6b75a764b548fe91", "2f11bfe0c542af38", "44354e07d235b862", "1f083febffe4fc97"]

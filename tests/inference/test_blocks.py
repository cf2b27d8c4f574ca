"""The block factorisation gives what dense algebra does."""

import re

import jax
import numpy as np
import pytest

from crabjax import runtime
from crabjax.inference.laplace import blocks


@pytest.mark.parametrize(
    ("links", "shared", "linked"), [(4, 2, True), (4, 3, False), (3, 0, True), (0, 3, False)]
)
def test_against_the_whole_matrix(links, shared, linked):
    rng, size = np.random.default_rng(1), 3 * links + shared
    link = np.append(np.repeat(np.arange(links), 3), [-1] * shared)
    meet = (abs(link - link[:, None]) <= linked) | (link < 0) | (link[:, None] < 0)
    half = rng.normal(size=(size, size)) * meet
    dense, right = half + half.T + 3 * size**0.5 * np.eye(size), rng.normal(size=size)

    def cut(matrix):
        def block(a, b):
            return matrix[np.ix_(link == a, link == b)]

        following = [block(t, t + 1) for t in range(links - 1)] + [np.zeros((3, 3))]
        return blocks.Blocks(
            np.reshape([block(t, t) for t in range(links)], (links, 3, 3)),
            np.array(following) if linked else None,
            np.reshape([block(t, -1) for t in range(links)], (links, 3, shared)),
            block(-1, -1),
        )

    @jax.jit
    def everything(matrix):
        factor = blocks.factor(matrix)
        roots = jax.vmap(blocks.draw, (None, 0))(factor, np.eye(size))
        inverse = blocks.inverse(factor)
        return (
            factor.log_det,
            blocks.solve(factor, right),
            inverse,
            roots,
            blocks.trace(inverse, matrix),
        )

    log_det, solved, inverse, roots, trace = jax.device_get(everything(cut(dense)))
    assert log_det == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-12)
    assert solved == pytest.approx(np.linalg.solve(dense, right), abs=1e-12)
    for ours, theirs in zip(inverse, cut(np.linalg.inv(dense)), strict=True):
        assert ours == (None if theirs is None else pytest.approx(theirs, abs=1e-12))
    assert roots.T @ roots == pytest.approx(np.linalg.inv(dense), abs=1e-12)
    assert trace == pytest.approx(size)


def test_a_cpu_is_never_given_a_batch_of_factorisations():
    """Two such calls at once can each wait for the other's thread."""

    def both(matrix):
        return blocks.draw(blocks.factor(matrix), np.ones(15))

    matrix = blocks.Blocks(np.ones((2, 4, 3, 3)), None, np.ones((2, 4, 3, 3)), np.ones((2, 3, 3)))
    with runtime.chain("cpu"):
        text = jax.jit(jax.vmap(both)).trace(matrix).lower(lowering_platforms=("cpu",)).as_text()
    assert set(re.findall(r"@lapack_.* : \(tensor<(\w+)xf64>", text)) == {"3x3"}


def test_a_large_block_is_inverted_by_halves_and_found_out_if_not_positive_definite():
    half = np.random.default_rng(2).normal(size=(211, 211))
    dense, none = half @ half.T + np.eye(211), np.zeros((0, 1, 1))
    factor = jax.jit(
        lambda own: blocks.factor(blocks.Blocks(none, None, np.zeros((0, 1, 211)), own))
    )

    assert float(factor(dense).log_det) == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-12)
    assert np.allclose(factor(dense).blocks.shared, np.linalg.inv(dense), rtol=0, atol=1e-11)
    assert not np.isfinite(factor(dense - 2 * np.eye(211)).log_det)

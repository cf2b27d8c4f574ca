"""The block factorisation gives what dense algebra does."""

import re

import jax
import numpy as np
import pytest

from crabjax import runtime
from crabjax.inference.laplace import blocks


@pytest.mark.parametrize(
    ("links", "shared", "linked", "platform"),
    [
        (4, 3, True, "cpu"),
        (4, 3, False, "cpu"),
        (4, 3, False, "gpu"),
        (3, 0, True, "cpu"),
        (0, 3, False, "cpu"),
    ],
)
def test_against_the_whole_matrix(links, shared, linked, platform):
    rng, size = np.random.default_rng(1), 3 * links + shared
    link = np.append(np.repeat(np.arange(links), 3), [-1] * shared)
    meet = (abs(link - link[:, None]) <= linked) | (link < 0) | (link[:, None] < 0)
    place = np.arange(size) % 3
    meet &= abs(place - place[:, None]) < 2
    half = rng.normal(size=(size, size)) * meet
    dense, right = half + half.T + 3 * size**0.5 * np.eye(size), rng.normal(size=size)
    present = meet[:3, :3]

    def cut(matrix):
        def block(a, b):
            whole = matrix[np.ix_(link == a, link == b)]
            return whole[present] if whole.size else np.zeros(0)

        following = [block(t, t + 1) for t in range(links - 1)] + [np.zeros(7)]
        return blocks.Blocks(
            np.reshape([block(t, t) for t in range(links)], (links, 7)),
            np.array(following) if linked else None,
            np.reshape([block(t, -1) for t in range(links)], (links, 7 * bool(shared))),
            block(-1, -1),
        )

    @jax.jit
    def everything(matrix):
        pattern = blocks.Pattern(*blocks.pattern_of(present))
        factor = blocks.factor(matrix, pattern)
        roots = jax.vmap(blocks.draw, (None, 0))(factor, np.eye(size))
        inverse = blocks.inverse(factor, pattern)
        return (
            factor.log_det,
            blocks.solve(factor, right),
            inverse,
            roots,
            blocks.trace(inverse, matrix),
        )

    with runtime.chain(platform):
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
        pattern = blocks.Pattern(*blocks.pattern_of(np.ones((3, 3), bool)))
        return blocks.draw(blocks.factor(matrix, pattern), np.ones(15))

    matrix = blocks.Blocks(np.ones((2, 4, 9)), None, np.ones((2, 4, 9)), np.ones((2, 9)))
    with runtime.chain("cpu"):
        traced = jax.jit(lambda groups: blocks.each(both, groups)).trace(matrix)
        text = traced.lower(lowering_platforms=("cpu",)).as_text()
    assert set(re.findall(r"@lapack_.* : \(tensor<(\w+)xf64>", text)) == {"3x3"}


def test_a_large_block_is_inverted_by_halves_and_found_out_if_not_positive_definite():
    half = np.random.default_rng(2).normal(size=(211, 211))
    dense, none = half @ half.T + np.eye(211), np.zeros((1, 0))
    pattern = blocks.Pattern(*blocks.pattern_of(dense != 0))
    factor = jax.jit(
        lambda own: blocks.factor(blocks.Blocks(own.reshape(1, -1), None, none, none[0]), pattern)
    )

    assert float(factor(dense).log_det) == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-12)
    assert np.allclose(factor(dense).blocks.own[0], np.linalg.inv(dense), rtol=0, atol=1e-11)
    assert not np.isfinite(factor(dense - 2 * np.eye(211)).log_det)

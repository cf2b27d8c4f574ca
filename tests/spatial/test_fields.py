"""The model's parts against closed forms, and its Laplace approximation against a dense one."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.spatial import Delaunay

from crabjax.formats.hauls import read_hauls
from crabjax.inference.laplace.blocked import BlockedMarginal
from crabjax.inference.laplace.exact import Marginal
from crabjax.inference.problem import RandomEffects
from crabjax.model.survey.mesh import Mesh, cells_near
from crabjax.spatial import fields
from crabjax.spatial.families import FAMILIES, Shape
from crabjax.spatial.problem import build_problem
from tests.spatial.surveys import survey


@pytest.mark.long
def test_blocks_give_the_dense_laplace_approximation():
    settings = {"family": "poisson-link", "spatiotemporal": "ar1", "year_effects": False}
    hauls, grid = survey(years=(2020, 2022), side=4)
    hauls["response"] *= hauls.index % 3 > 0
    problem = build_problem(read_hauls(hauls, grid, settings=settings | {"knots": 4}))
    table = problem.parameters
    x = table.start + 0.2 * ~table.random * np.random.default_rng(0).normal(size=len(table.start))
    marginals = BlockedMarginal(problem), Marginal(replace(problem, random=RandomEffects()))
    ours, dense = (marginal(x) for marginal in marginals)

    assert ours.nll == pytest.approx(dense.nll, abs=1e-8)
    assert ours.gradient == pytest.approx(np.asarray(dense.gradient), abs=1e-7)
    assert ours.x == pytest.approx(np.asarray(dense.x), abs=1e-7)
    fixed = np.flatnonzero(~table.random)
    pairs = marginals[0].curvature(ours, fixed), marginals[1].curvature(dense, fixed)
    for one, other in zip(*pairs, strict=True):  # differences to one side are good to five digits
        assert one == pytest.approx(other, abs=1e-4 * np.abs(other).max())


@pytest.mark.parametrize(("phi", "power"), [(3.0, 1.6), (0.05, 1.2), (0.4, 1.95), (1e-3, 1.5)])
def test_tweedie_is_a_poisson_sum_of_gammas(phi, power):
    y, mean, k = np.array([1e-3, 0.7, 20.0, 300.0]), 15.0, np.arange(1, 200_000)[:, None]
    rate, scale = mean ** (2 - power) / (phi * (2 - power)), phi * (power - 1) * mean ** (power - 1)
    amounts = stats.gamma(k * (2 - power) / (power - 1), scale=scale)
    family, given = (
        FAMILIES["tweedie"],
        (np.full((4, 1), np.log(mean)), y, np.zeros(4), Shape(phi, power)),
    )

    expected = special.logsumexp(stats.poisson.logpmf(k, rate) + amounts.logpdf(y), 0)
    found = -family.kernel(*given) - family.constant(y, given[3])
    assert np.asarray(found) == pytest.approx(expected, rel=1e-9, abs=1e-9)
    at_most = np.exp(-rate) + (stats.poisson.pmf(k, rate) * amounts.cdf(y)).sum(0)
    assert family.below(*given)[1] == pytest.approx(at_most, abs=1e-9)


def test_the_slopes_of_tweedie_s_series_are_those_of_its_values():
    y, shape = np.array([1e-3, 0.7, 300.0, 1e11]), np.array([0.8, 1.4])
    constant = jax.jit(lambda shape: FAMILIES["tweedie"].constant(y, Shape(*shape)))
    differences = [(constant(shape + h) - constant(shape - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert np.asarray(jax.jacrev(constant)(shape)) == pytest.approx(np.transpose(differences), 1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_is_a_distribution_with_the_index_s_mean(name):
    family, shape, offset = FAMILIES[name], Shape(1.7, 1.4), np.log([0.5])
    eta = np.array([[0.6, 0.3]])[:, : family.groups * family.width]
    y = np.exp(np.linspace(-14, 5, 2001))
    density = np.exp(-family.kernel(eta, y, offset, shape) - family.constant(y, shape))
    none = np.exp(-family.kernel(eta, 0.0, offset, shape)).item()
    drawn = family.draw(eta.repeat(40_000, 0), offset, shape, np.random.default_rng(0))
    mean = 0.5 * family.density(eta).item()

    assert none + integrate.simpson(density * y, x=np.log(y)) == pytest.approx(1, abs=1e-6)
    assert integrate.simpson(density * y**2, x=np.log(y)) == pytest.approx(mean, rel=1e-6)
    assert (drawn.mean(), (drawn == 0).mean()) == pytest.approx((mean, none), rel=0.03)


def test_a_field_on_a_fine_mesh_has_the_matern_variance_and_correlation():
    points = 10.0 * np.mgrid[:33, :33].reshape(2, -1).T
    mesh, kappa = Mesh(points, Delaunay(points).simplices), np.sqrt(8) / 100
    data = jax.device_put(fields.mesh_data(mesh))
    operator = np.asarray(fields.operator(data, np.array([kappa]), np.zeros(2)))[0]
    covariance = np.linalg.inv((operator / data["mass"]) @ operator)
    middle, aside = (
        np.linalg.norm(mesh.vertices - at, axis=1).argmin() for at in ([160, 160], [160, 200])
    )

    sd = float(fields.field_sd(0.0, np.log(kappa)))
    assert covariance[middle, middle] ** 0.5 == pytest.approx(sd, rel=0.05)
    assert covariance[middle, aside] / sd**2 == pytest.approx(
        40 * kappa * special.k1(40 * kappa), abs=0.03
    )


def test_a_mesh_holds_every_point_and_reproduces_a_plane():
    rng = np.random.default_rng(3)
    for points in (rng.normal(size=(200, 2)) * [300, 20], 37.0 * np.mgrid[:9, :9].reshape(2, -1).T):
        mesh = Mesh.around(points, points + 40, 20)
        corners, shares = mesh.locate(np.vstack([points, [1e4, 0]]))
        assert (mesh.vertices[corners] * shares[..., None]).sum(1)[:-1] == pytest.approx(
            points, abs=1e-8
        )
        assert np.isnan(shares[-1]).all()


def test_a_grid_from_a_lattice_of_stations_has_their_area():
    cells, _, area = cells_near(37.0 * np.mgrid[:9, :12].reshape(2, -1).T, 37.0)
    assert len(cells) * area == pytest.approx(9 * 12 * 37**2, rel=0.08)

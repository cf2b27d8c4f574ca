import numpy as np
import pytest

from crabjax.errors import InputError
from crabjax.inference.solve import solve, solve_all
from crabjax.store.checkpoints import Checkpoints
from crabjax.studies.retrospective import mohns_rho, peels_to_refit
from tests.inference.toys import level_model, level_posterior

FALLING = np.array([2.0, 1.7, 1.5, 0.9, 0.6, 0.1])


def refit(problem, count, **options):
    initial = np.zeros(len(problem.parameters.start))
    return solve_all(peels_to_refit(problem, count, initial), **options)


def test_mohns_rho_matches_least_squares_on_shortened_data():
    def mmb(log_index):
        mean = level_posterior(log_index)[0]
        return np.exp(mean[0] + mean[1:])

    expected = np.mean([mmb(FALLING[:-n])[-1] / mmb(FALLING)[-1 - n] - 1 for n in (1, 2, 3)])
    problem = level_model(FALLING)

    assert expected > 0  # each new year of a falling index revises the past downwards
    assert mohns_rho(solve(problem), refit(problem, 3), "mmb") == pytest.approx(expected, abs=1e-8)


def test_a_peel_does_not_see_the_years_it_removes():
    changed = refit(level_model([*FALLING[:-2], 5.0, 0.1]), 2)
    original = refit(level_model(FALLING), 2)
    assert np.array_equal(changed[1].x, original[1].x)
    assert not np.allclose(changed[0].x, original[0].x)


def test_peeled_deviations_do_not_come_from_an_earlier_fit():
    problem = level_model(FALLING)
    (warm,) = refit(problem.starting_at(solve(problem).x), 1)
    assert warm.x[-1] == 0
    assert warm.x == pytest.approx(refit(problem, 1)[0].x, abs=1e-8)


def test_finished_peels_are_kept_and_changed_data_are_noticed(tmp_path):
    checkpoints = Checkpoints(tmp_path)
    (first,) = refit(level_model(FALLING), 1, checkpoints=checkpoints)
    (file,) = tmp_path.iterdir()
    inode = file.stat().st_ino

    assert np.array_equal(refit(level_model(FALLING), 2, checkpoints=checkpoints)[0].x, first.x)
    assert file.stat().st_ino == inode
    (raised,) = refit(level_model(FALLING + 1), 1, checkpoints=checkpoints)
    assert raised.x[0] == pytest.approx(first.x[0] + 1)


@pytest.mark.parametrize("count", [0, 6])
def test_too_few_or_too_many_peels_are_refused(count):
    with pytest.raises(InputError, match=f"not {count}"):
        refit(level_model(FALLING), count)

"""Draws that cannot give the evidence bring a warning that says why."""

import numpy as np
import pytest
from posteriors import BOUNDS, LOG_Z, log_joint, log_normal, noise, posterior

import fastmis as fm
from fastmis._samplers.bridge.estimate import bridge


def assert_warns(message, log_target, samples, **options):
    with pytest.warns(fm.UnreliableEstimateWarning, match=message):
        result = bridge(log_target, samples, rng=0, **options)
    assert "WARNING" in str(result)


@pytest.mark.parametrize(("distance", "steps"), [(30, 3), (3, 60)])
def test_burn_in_and_its_cure(distance, steps, rng):
    x = noise(rng, (4, 500, 3), 0.7) + distance * np.exp(-np.arange(500) / steps)[:, None]
    assert_warns("Burn-in", log_normal, x)
    result = bridge(log_normal, x[:, 250:], rng=0)
    assert abs(result.log_z) < 4 * result.log_z_se


def test_burn_in_inside_joined_chains(rng):
    x = noise(rng, (1500, 2))
    x[700:704] += [[40], [20], [10], [8]]
    assert_warns("rules out 4 of the draws, from row 700", log_normal, x)


def test_a_chain_that_stops_moving(rng):
    x = noise(rng, (10, 200, 2), 0.5)
    x[3, 100:] = x[3, 100]
    assert_warns(r"repeats row 700 \(chain 3, draw 100\) for 100 draws", log_normal, x)


@pytest.mark.parametrize(("shape", "which"), [((4, 300, 2), "chain 2"), ((-1, 2), "quarter 3")])
def test_chains_in_different_modes(shape, which, rng):
    x = noise(rng, (4, 300, 2), 0.5)
    x[2] += 10
    assert_warns(
        f"stuck in different places.*{which}",
        lambda p: np.logaddexp(log_normal(p), log_normal(p - 10)),
        x.reshape(shape),
    )


def test_a_missing_jacobian_and_its_cure(rng):
    x = posterior(rng, 4, 400, rho=0.5)
    x[..., 1] = np.log(x[..., 1])

    def forgetful(p):
        return log_joint(np.column_stack([p[:, 0], np.exp(p[:, 1])]))

    assert_warns("do not seem to come from this target.*Jacobian", forgetful, x)
    result = bridge(lambda p: forgetful(p) + p[:, 1], x, rng=0)
    assert abs(result.log_z - LOG_Z) < 4 * result.log_z_se


@pytest.mark.parametrize("wrong", [np.abs, lambda x: 0.85 * x, lambda x: x + 0.3])
def test_draws_of_another_distribution(wrong, rng):
    assert_warns("do not seem to come from", log_normal, wrong(noise(rng, (1500, 2))))


def test_draws_that_miss_the_target_altogether(rng):
    assert_warns("overlap in only", log_normal, 1000 + noise(rng, (300, 2)))


@pytest.mark.parametrize(("count", "rho"), [(30, 0), (2000, 0.995)])
def test_too_few_effective_draws(count, rho, rng):
    assert_warns("Too few effective", log_joint, posterior(rng, count, rho=rho), bounds=BOUNDS)

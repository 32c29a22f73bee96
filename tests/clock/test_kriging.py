"""The kriging algebra and the noise spectra, against textbook formulas solved the slow way."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from deepstamp.clock.kriging import Geometry, Modes, Predictor
from deepstamp.clock.noise import Noise, Spectrum, spectra

TIMES = np.array([-9.0, -7, -6, -5, -2, -1, 0, 1, 4, 5, 8])
WANTED = np.array([-6.5, 0.25, 2.5, 8, 12])
PHASES = np.random.default_rng(0).normal(0, 5, len(TIMES)) + 3 * TIMES


def estimate(spectrum, level, scatter, wanted=WANTED):
    modes = Modes(Geometry(TIMES, np.zeros_like(TIMES), np.ones_like(TIMES)), spectrum)
    predictor = Predictor(modes, wanted, np.zeros(len(wanted), np.int64))
    levels = np.array([level**2.0]), np.array([scatter**2.0])
    precisions = modes.precisions(*levels)
    phase = predictor.phase(PHASES[None], PHASES[None] @ modes.vectors, levels[0], precisions)
    return (
        phase[0],
        predictor.variance.at(*levels, precisions)[0],
        predictor.covariance.at(*levels, precisions)[0],
    )


@pytest.mark.parametrize("name", ["white", "flicker", "random_walk"])
@pytest.mark.parametrize("tau", [1.0, 16.0])
def test_each_noise_has_the_allan_deviation_of_its_power_law(name, tau):
    times, second_difference = np.array([0, tau, 2 * tau]), np.array([1, -2, 1])
    covariance = Spectrum(**{name: 3.0}, ageing=0).of_drift(times[:, None], times)
    allan = np.sqrt(second_difference @ covariance @ second_difference / 2) / tau
    assert allan == pytest.approx(3 * tau ** {"white": -0.5, "flicker": 0, "random_walk": 0.5}[name])


def test_exact_pulses_on_a_random_walk_of_frequency_give_the_natural_cubic_spline():
    phase, _, _ = estimate(Spectrum(random_walk=1, ageing=0), 2, 1e-5, WANTED[:4])
    assert phase == pytest.approx(CubicSpline(TIMES, PHASES, bc_type="natural")(WANTED[:4]), abs=1e-5)


def test_exact_pulses_on_white_frequency_noise_give_brownian_bridges():
    phase, variance, _ = estimate(Spectrum(white=1, ageing=0), 2, 1e-5, np.array([0.25, 2.5]))
    assert phase == pytest.approx(np.interp([0.25, 2.5], TIMES, PHASES), abs=1e-5)
    assert variance == pytest.approx([4 * 0.25 * 0.75, 4 * 1.5 * 1.5 / 3], abs=1e-5)


@pytest.mark.parametrize("spectrum", spectra(Noise(), 10)[::4])
def test_any_spectrum_agrees_with_the_kriging_equations(spectrum):
    def covariance(first, second):
        return 9 * (spectrum.of_drift(first[:, None], second) + spectrum.of_swing(first[:, None], second))

    given = covariance(TIMES, TIMES) + 0.49 * np.eye(len(TIMES))
    crossed = covariance(TIMES, WANTED)
    line = np.vander(TIMES, 2)
    system = np.block([[given, line], [line.T, np.zeros((2, 2))]])
    weights = np.linalg.solve(system, np.vstack([crossed, np.vander(WANTED, 2).T]))[:-2]
    errors = (
        covariance(WANTED, WANTED) - weights.T @ crossed - crossed.T @ weights + weights.T @ given @ weights
    )

    phase, variance, with_first = estimate(spectrum, 3, 0.7)
    assert phase == pytest.approx(PHASES @ weights)
    assert variance == pytest.approx(np.diag(errors))
    assert with_first == pytest.approx(errors[0])

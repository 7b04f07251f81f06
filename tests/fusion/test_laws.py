"""The laws of the method, against dense solves."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpf_gpu as mpf
from mpf_gpu.backends import select_backend

GRID = mpf.Grid((6, 6, 6), 1.0)
GEOMETRIES = [
    mpf.ConeBeam(30, 60, 1.8, (10, 12), np.arange(12) * 30.0),
    mpf.ConeBeam(25, 70, 2.0, (13, 11), np.arange(9) * 40.0 + 7),
]
QUARTER_TURN = mpf.Pose.from_euler_deg((90, 0, 0))
POSES = [mpf.Pose(), QUARTER_TURN]


def turned(volume, pose):
    """T without our resampler: a quarter turn about x takes +y to +z."""
    return np.rot90(volume, 1, axes=(1, 0)) if pose == QUARTER_TURN else volume


@pytest.fixture(scope="module")
def problems():
    """For each pose: the scan, and A T, Λ and y as dense arrays."""
    rng = np.random.default_rng(0)
    truth = rng.uniform(0, 0.2, GRID.size)
    units = np.eye(GRID.size, dtype=np.float32).reshape(-1, *GRID.shape)
    found = []
    for geometry, pose in zip(GEOMETRIES, POSES, strict=True):
        forward = mpf.Projector(geometry, GRID).forward
        matrix = np.array([forward(turned(unit, pose)).ravel() for unit in units], float).T
        y = matrix @ truth + rng.normal(0, 0.02, len(matrix))
        weights = rng.uniform(0.5, 1.5, len(y))
        shape = geometry.projections_shape
        scan = mpf.Scan(y.reshape(shape), geometry, pose, weights.reshape(shape))
        found.append((scan, matrix, weights, y))
    return found


def minimiser(problems, precision, centre):
    """argmin Σ ½‖y - A T x‖²_Λ + ½ precision ‖x - centre‖²."""
    hessian = sum(a.T @ (w[:, None] * a) for _, a, w, _ in problems)
    data_gradient = sum(a.T @ (w * y) for _, a, w, y in problems)
    x = np.linalg.solve(
        hessian + precision * np.eye(GRID.size), data_gradient + precision * centre.ravel()
    )
    return x.reshape(GRID.shape)


def volume(seed):
    return np.random.default_rng(seed).uniform(0, 0.2, GRID.shape).astype(np.float32)


@pytest.mark.parametrize("k", [0, 1])
def test_an_agent_is_the_proximal_map_of_its_moved_data(problems, k):
    agent = mpf.ProximalMap(problems[k][0], GRID, sigma=0.5, inner_iterations=60)
    for v in (volume(1), volume(2)):  # The second call starts warm.
        np.testing.assert_allclose(agent(v), minimiser(problems[k : k + 1], 4.0, v), atol=2e-5)


def test_a_tiny_sigma_returns_the_input(problems):
    agent = mpf.ProximalMap(problems[1][0], GRID, sigma=1e-5)
    for v in (volume(1), volume(2)):
        np.testing.assert_allclose(agent(v), v, atol=1e-6)


def test_a_huge_sigma_gives_least_squares(problems):
    scan, matrix, weights, y = problems[0]
    root = np.sqrt(weights)
    best = np.linalg.lstsq(root[:, None] * matrix, root * y)[0]
    found = mpf.ProximalMap(scan, GRID, sigma=1e5, inner_iterations=400)(volume(1))
    np.testing.assert_allclose(found.ravel(), best, atol=1e-3)


@pytest.mark.parametrize("beta", [0.5, 2.0])
def test_the_fixed_point_minimises_the_joint_cost_and_all_agents_agree(problems, beta):
    sigma, gamma, centre = 0.3, 3.0, volume(3)
    outputs = {}

    def noted(name, agent):
        def call(v):
            outputs[name] = agent(v)
            return outputs[name]

        return call

    def prior(v):
        """The proximal map of h = ½ γ ‖x - centre‖²."""
        return (v + sigma**2 * gamma * centre) / (1 + sigma**2 * gamma)

    agents = [mpf.ProximalMap(p[0], GRID, sigma=sigma, inner_iterations=4) for p in problems]
    agents = [noted(k, agent) for k, agent in enumerate([*agents, prior])]
    found, history = mpf.consensus(agents, volume(4), beta=beta, iterations=150)
    np.testing.assert_allclose(found, minimiser(problems, 2 * beta * gamma, centre), atol=1e-4)
    for output in outputs.values():
        np.testing.assert_allclose(output, found, atol=1e-4)
    assert len(history) == 150
    assert history[-1]["residual"] < 1e-3 * history[0]["residual"]


@given(st.integers(1, 4), st.floats(0, 3), st.integers(0, 99))
def test_the_mean_is_idempotent_and_its_reflection_undoes_itself(poses, beta, seed):
    backend, rng = select_backend("cpu"), np.random.default_rng(seed)
    u = rng.normal(size=(poses + 1, 3, 4, 5)).astype(np.float32)
    weights = rng.uniform(0.01, 1, (poses, 3, 4, 5)).astype(np.float32)
    weights /= weights.sum(axis=0)

    def reflected(stack):
        """With x = w and ρ = 1, a Mann step is twice the mean minus the identity."""
        stack = stack.copy()
        mean, _, _ = backend.mann_update(stack, stack.copy(), weights, beta, 1.0)
        return stack, mean

    once, mean = reflected(u)
    expected = ((weights * u[:-1]).sum(axis=0) + beta * u[-1]) / (1 + beta)
    np.testing.assert_allclose(mean, expected, atol=1e-5)
    np.testing.assert_allclose(reflected(np.stack([mean] * len(u)))[1], mean, atol=1e-5)
    np.testing.assert_allclose(reflected(once)[0], u, atol=1e-5)


def test_a_users_own_agents_settle_on_their_weighted_mean():
    a, b, c = volume(1), volume(2), volume(3)
    share = np.random.default_rng(0).uniform(size=GRID.shape)
    agents = [lambda v, centre=centre: (v + centre) / 2 for centre in (a, b, c)]
    start = volume(4)
    found, history = mpf.consensus(agents, start, weights=[share, 1 - share], tolerance=1e-6)
    np.testing.assert_allclose(found, (share * a + (1 - share) * b + c) / 2, atol=1e-5)
    assert max(history[-1]["residual"], history[-1]["change"]) < 1e-6 < history[-2]["residual"] * 9
    np.testing.assert_array_equal(start, volume(4))


def test_an_agent_that_writes_on_its_input_does_not_spoil_the_loop():
    def careless(v):
        v += volume(1)
        v /= 2
        return v

    found, _ = mpf.consensus([careless, careless], volume(4), iterations=40)
    np.testing.assert_allclose(found, volume(1), atol=1e-5)


@pytest.mark.parametrize(
    ("agents", "options", "cause"),
    [
        ([np.abs], {}, "at least two"),
        ([np.abs, 3], {}, "function"),
        ([np.abs, np.ravel], {}, "shape of what agent 2 returned"),
        ([np.abs, lambda v: v * np.nan], {}, "NaN"),
        ([np.abs, np.abs], {"rho": 1}, "rho"),
        ([np.abs] * 3, {"weights": np.ones((2, *GRID.shape))}, "sum to 1"),
        ([np.abs] * 3, {"weights": np.ones((3, *GRID.shape)) / 3}, "shape"),
    ],
)
def test_a_bad_consensus_is_refused(agents, options, cause):
    with pytest.raises(mpf.InputError, match=cause):
        mpf.consensus(agents, volume(1), **options)


def test_a_rolled_panel_gives_the_proximal_map_of_that_panel():
    geometry = replace(GEOMETRIES[0], roll_deg=4.0, centre_px=(4.2, 6.1))
    pair, v = mpf.Projector(geometry, GRID), volume(1)
    y = pair.forward(volume(2))
    scan = mpf.Scan(y, geometry, weights=np.ones_like(y))
    x = mpf.ProximalMap(scan, GRID, sigma=0.5, inner_iterations=60)(v)
    np.testing.assert_allclose(pair.back(y - pair.forward(x)), 4 * (x - v), atol=1e-3)

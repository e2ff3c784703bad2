"""Models as people write them in CVXPY. Each is a function of a random generator and a size."""

import cvxpy as cp
import numpy as np

MODELS = {}


def model(make):
    MODELS[make.__name__] = make
    return make


def samples(rng, n):
    features = rng.normal(size=(3 * n, n))
    truth = rng.normal(size=n) * (rng.random(n) < 0.3)
    return features, features @ truth + 0.3 * rng.standard_t(3, 3 * n), cp.Variable(n)


def market(rng, n):
    returns = 0.01 * rng.normal(size=(3 * n, 4)) @ rng.normal(size=(4, n))
    returns += rng.normal(5e-4, 0.01, size=(3 * n, n))
    return returns.mean(axis=0), np.cov(returns.T), cp.Variable(n)


@model
def portfolio(rng, n):
    mean, covariance, w = market(rng, n)
    gain = mean @ w - 5 * cp.quad_form(w, covariance)
    return cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w >= 0])


@model
def portfolio_with_limited_risk(rng, n):
    mean, covariance, w = market(rng, n)
    limits = [cp.quad_form(w, covariance) <= 1e-4, cp.norm1(w) <= 1.6]
    return cp.Problem(cp.Maximize(mean @ w), [cp.sum(w) == 1, *limits])


@model
def portfolio_with_turnover(rng, n):
    mean, covariance, w = market(rng, n)
    loss = cp.quad_form(w, covariance) - mean @ w
    return cp.Problem(cp.Minimize(loss), [cp.sum(w) == 1, cp.norm(w - 1 / n) <= 0.1])


@model
def control(rng, n):
    dynamics, inputs = np.eye(4) + 0.1 * rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    x, u = cp.Variable((4, n + 1)), cp.Variable((2, n))
    steps = [x[:, 1:] == dynamics @ x[:, :-1] + inputs @ u, x[:, 0] == rng.normal(size=4)]
    cost = cp.sum_squares(x) + 0.1 * cp.sum_squares(u)
    return cp.Problem(cp.Minimize(cost), [*steps, cp.abs(u) <= 0.5])


@model
def landing(rng, n):
    place, speed, thrust = cp.Variable((n + 1, 3)), cp.Variable((n + 1, 3)), cp.Variable((n, 3))
    h, gravity, sizes = 30 / n, np.tile([0, 0, 0.1], (n, 1)), cp.norm(thrust, axis=1)
    limits = [
        speed[1:] == speed[:-1] + h * (thrust / 10 - gravity),
        place[1:] == place[:-1] + h / 2 * (speed[1:] + speed[:-1]),
        *(place[0] == [50, 50, 100], speed[0] == [-5, 0, -5], place[n] == 0, speed[n] == 0),
        *(sizes <= 10, place[:, 2] >= 0.5 * cp.norm(place[:, :2], axis=1)),
    ]
    return cp.Problem(cp.Minimize(h * cp.sum(sizes)), limits)


@model
def least_squares(rng, n):
    a, b, x = samples(rng, n)
    return cp.Problem(cp.Minimize(cp.sum_squares(a @ x - b)))


@model
def no_rows(rng, n):
    a, _, x = samples(rng, n)
    return cp.Problem(cp.Minimize(cp.quad_form(x, a.T @ a) + cp.sum(x) + 7))


@model
def lasso(rng, n):
    a, b, x = samples(rng, n)
    return cp.Problem(cp.Minimize(cp.sum_squares(a @ x - b) + 5 * cp.norm1(x)))


@model
def square_root_lasso(rng, n):
    a, b, x = samples(rng, n)
    return cp.Problem(cp.Minimize(cp.norm(a @ x - b) + cp.norm1(x)))


@model
def nonnegative_fit(rng, n):
    a, b, x = samples(rng, n)
    return cp.Problem(cp.Minimize(cp.norm(a @ x - b)), [x >= 0, x <= 1])


@model
def chebyshev_fit(rng, n):
    a, b, x = samples(rng, n)
    return cp.Problem(cp.Minimize(cp.norm_inf(a @ x - b)))


@model
def cubic_norm(rng, n):
    a, b, x = samples(rng, n)
    return cp.Problem(cp.Minimize(cp.pnorm(a @ x - b, 3)))


@model
def huber(rng, n):
    a, b, x = samples(rng, n)
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(a @ x - b, 0.5))))


@model
def scaled_lasso(rng, n):
    (a, b, x), noise = samples(rng, n), cp.Variable()
    loss = cp.quad_over_lin(a @ x - b, noise) + len(b) * noise
    return cp.Problem(cp.Minimize(loss / 2 + 3 * cp.norm1(x)))


@model
def denoising(rng, n):
    a, b, x = samples(rng, n)
    return cp.Problem(cp.Minimize(cp.norm1(x)), [cp.sum_squares(a @ x - b) <= len(b)])


@model
def svm(rng, n):
    (a, b, w), bias = samples(rng, n), cp.Variable()
    loss = cp.sum(cp.pos(1 - cp.multiply(np.sign(b), a @ w + bias)))
    return cp.Problem(cp.Minimize(loss + cp.sum_squares(w)))


@model
def total_variation(rng, n):
    picture = np.kron(rng.random((2, 2)), np.ones((n // 4, n // 4)))
    x = cp.Variable(picture.shape)
    misfit = cp.sum_squares(x - picture - 0.1 * rng.normal(size=picture.shape))
    return cp.Problem(cp.Minimize(misfit + 0.2 * cp.tv(x)))


@model
def facility(rng, n):
    towns, x = 100 * rng.random((n, 2)), cp.Variable(2)
    return cp.Problem(cp.Minimize(sum(cp.norm(x - town) for town in towns)))


@model
def geometric_mean(rng, n):
    x = cp.Variable(n)
    return cp.Problem(cp.Maximize(cp.sum(cp.sqrt(x))), [rng.random((5, n)) @ x <= 10])


@model
def robust_rows(rng, n):
    x, rows = cp.Variable(n, bounds=[-10, 10]), rng.normal(size=(2 * n, n))
    limits = [row @ x + 0.2 * cp.norm(cp.multiply(abs(row), x)) <= 1 for row in rows]
    return cp.Problem(cp.Minimize(rng.normal(size=n) @ x), limits)


@model
def no_objective(rng, n):
    a, b, x = samples(rng, n)
    return cp.Problem(cp.Minimize(0), [cp.norm(a @ x - b) <= 0.9 * cp.norm(b), x[0] == 0])

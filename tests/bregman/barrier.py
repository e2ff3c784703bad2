"""An independent solver for stiff cases: Newton's method on a barrier, in extended precision."""

import numpy as np

LONG = np.longdouble


def least_point(case, scale):
    """A point within about `1e-9·scale` of the least objective, rounded to float64."""
    matrix, counts = case.matrix.astype(LONG), case.loss in ("forward", "reverse")
    units = np.abs(case.targets).mean() / np.maximum(np.abs(matrix).sum(axis=1).mean(), 1e-300)
    x = np.minimum(units, case.upper / 2) if counts else np.zeros(matrix.shape[1], LONG)
    for weight in scale * 10.0 ** np.arange(0, -12, -1):
        for _ in range(25):
            value, gradient, root = _model(case, matrix, x, weight)
            step = -_solve(root, gradient)
            if not (fall := -gradient @ step) > weight / 10:
                break
            lengths = (0.25**k for k in range(30))
            better = (
                t
                for t in lengths
                if _value(case, matrix, x + t * step, weight) < value - t * fall / 10
            )
            if not (length := next(better, 0)):
                break
            x = x + length * step
    return x.astype(float)


def rows(case, z):
    """Each row's loss, slope and curvature."""
    y = case.targets.astype(LONG)
    if case.loss in ("lasso", "own"):
        return np.array([(z - y) ** 2 / 2, z - y, np.ones_like(z)]) / len(z)
    if case.loss == "logistic":
        wrong = np.exp(-np.logaddexp(0, y * z))
        return np.array([np.logaddexp(0, -y * z), -y * wrong, wrong * (1 - wrong)]) / len(z)
    if case.loss == "log":
        means, logs = np.exp(np.minimum(z, 5000)), np.log(np.where(y > 0, y, 1))
        return np.array([means - y + y * (logs - z), means - y, means]) / len(z)
    z = np.maximum(z, 1e-300)
    rise = (z - y) / np.where(y > 0, y, 1)  # by which the terms of a huge count do not cancel
    logs = np.where(
        rise > -0.5, np.log1p(np.maximum(rise, -0.5)), np.log(z / np.where(y > 0, y, 1))
    )
    if case.loss == "forward":
        return z - y - y * logs, 1 - y / z, y / z**2
    return z * logs - (z - y), logs, 1 / z


def _penalty(case, x, weight):
    """Each coordinate's smoothed penalty and barrier, with their slope and curvature."""
    size = np.sqrt(weight**2 + (case.l1 * x) ** 2)
    bend = case.l1**2 / (weight + size)
    value = size - weight * np.log(weight + size) + case.l2 / 2 * x**2
    slope, bend = (bend + case.l2) * x, bend * weight / size + case.l2
    for room, sign in ((x - case.lower, 1), (case.upper - x, -1)):
        value = value - weight * np.log(np.where(np.isinf(room), 1, room))
        slope, bend = slope - sign * weight / room, bend + weight / room**2
    return value, slope, bend


def _value(case, matrix, x, weight):
    with np.errstate(invalid="ignore", divide="ignore"):
        return rows(case, matrix @ x)[0].sum() + _penalty(case, x, weight)[0].sum()


def _model(case, matrix, x, weight):
    (_, slopes, bends), (_, slope, bend) = rows(case, matrix @ x), _penalty(case, x, weight)
    root = np.vstack([np.sqrt(bends)[:, None] * matrix, np.diag(np.sqrt(bend))])
    return _value(case, matrix, x, weight), slopes @ matrix + slope, root


def _solve(root, gradient):
    """By Gram and Schmidt. A column within 5e-14 of the others' span is left out."""
    norms, moves = np.sqrt(np.sum(root**2, axis=0)), np.eye(len(gradient), dtype=LONG)
    step = np.zeros(len(gradient), LONG)
    for j, norm in enumerate(norms):
        if (rest := np.sqrt(root[:, j] @ root[:, j])) > 5e-14 * norm:
            column, move = root[:, j] / rest, moves[:, j] / rest
            shares = column @ root
            root, moves = root - np.outer(column, shares), moves - np.outer(move, shares)
            step += move * (move @ gradient)
    return step

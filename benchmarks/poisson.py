"""Poisson deblurring and tomography: RBCD beside L-BFGS-B and MLEM, on one thread each.

All minimise the same unpenalised likelihood from the same flat image. The relative gap is
`(F - F*) / (F₀ - F*)`, with `F*` from a far longer run. RBCD is timed as a whole `solve` call with
default settings, cut off where it first reaches the gap. The peers get the fastest products at
hand (a separable convolution, or FFTs; the better of two sparse layouts), L-BFGS-B the better of
two memory sizes, and MLEM does not pay for evaluating the objective.
"""

import logging
import math
import time
from functools import partial

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

import rayrbc
from benchmarks.measure import best_seconds, data_file, report
from rayrbc.problems import deblur, poisson, tomography

TARGETS = {1e-4: 3.0, 1e-6: 1.5}  # the relative gap, and how many times sooner


class Likelihood:
    """The objective as the peers see it."""

    def __init__(self, problem, forward, backward, loss=None):
        loss = loss or problem.loss
        self.forward, self.backward, self.start = forward, backward, problem.origin
        self.counts, self.sums = loss.targets, backward(loss.anchor)
        self.value = loss.value

    def means(self, x):
        return np.maximum(self.forward(x), 1e-12)

    def value_and_gradient(self, x):
        means = self.means(x)
        return self.value(means), self.sums - self.backward(self.counts / means)


def lbfgsb(likelihood, memory, level):
    """Seconds and objective after each iteration, until the level is reached."""
    trace, began = [], time.perf_counter()

    def note(intermediate_result):
        trace.append((time.perf_counter() - began, intermediate_result.fun))
        if intermediate_result.fun <= level:
            raise StopIteration

    scipy.optimize.minimize(
        likelihood.value_and_gradient,
        likelihood.start,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(0, np.inf),
        callback=note,
        options={"maxcor": memory, "ftol": 0, "gtol": 0, "maxiter": 3000},
    )
    return trace


def mlem(likelihood, level, budget):
    trace, x, seconds = [], likelihood.start, 0.0
    while seconds < budget and not (trace and trace[-1][1] <= level):
        began = time.perf_counter()
        means = likelihood.means(x)
        x = x * likelihood.backward(likelihood.counts / means) / likelihood.sums
        x[x < 1e-200] = 0  # subnormal numbers would slow it down
        took = time.perf_counter() - began
        trace.append((seconds, likelihood.value(means)))
        seconds += took
    return trace


def first_time(trace, level):
    return next((seconds for seconds, value in trace if value <= level), math.inf)


def compare(name, problem, likelihood, passes=250):
    history = rayrbc.solve(problem, max_passes=passes).history
    first, least = history["objective"][0], history["objective"][-1]
    levels = {gap: least + gap * (first - least) for gap in TARGETS}
    lowest = min(levels.values())
    quasi_newton = [lbfgsb(likelihood, memory, lowest) for memory in (5, 10)]
    expectation = mlem(likelihood, lowest, budget=min(trace[-1][0] for trace in quasi_newton))
    for gap, level in levels.items():
        rounds = int(history["iterations"][np.argmax(history["objective"] <= level)])
        ours = best_seconds(partial(rayrbc.solve, problem, max_iterations=rounds))
        peers = {
            "L-BFGS-B": min(first_time(trace, level) for trace in quasi_newton),
            "MLEM": first_time(expectation, level),
        }
        times = (f"{n} {f'{t:.2f} s' if t < math.inf else 'later'}" for n, t in peers.items())
        report(
            f"{name}, gap {gap:g}: best peer / RBCD",
            min(peers.values()) / ours,
            at_least=TARGETS[gap],
            detail=f"RBCD {ours:.2f} s, {', '.join(times)}",
        )


def fastest(products, argument):
    return min(products, key=lambda product: best_seconds(partial(product, argument)))


def compare_under_a_wide_blur(image):
    """A Moffat profile, as of a telescope. All take their products by FFT."""
    psf = (1 + (np.hypot(*np.mgrid[-50:51, -50:51]) / 3) ** 2) ** -2.5
    problem = deblur(image, psf=psf, size=256, photons=1000, l2=0)
    blur, loss = problem.exposure.columns, problem.exposure.loss
    likelihood = Likelihood(problem, blur.apply, blur.adjoint, loss)
    compare("deblurring under 101 × 101 entries", problem, likelihood, passes=1200)


def main():
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    threadpool_limits(1)
    if image := data_file("images/hubble_deep_field.jpg"):
        problem = deblur(image, size=256, photons=1000, l2=0)
        blur = problem.columns.part(slice(0, 256**2))
        compare("deblurring 256 × 256", problem, Likelihood(problem, blur.apply, blur.adjoint))
        compare_under_a_wide_blur(image)

    scan = tomography(l2=0)
    columns = scan.columns.built()
    by_columns, by_rows = columns.matrix, columns.matrix.tocsr()
    problem = poisson(by_columns, scan.loss.targets)
    forward = fastest([by_rows.dot, by_columns.dot, columns.apply], problem.origin)
    backward = fastest([by_rows.T.dot, by_columns.T.dot, columns.adjoint], scan.loss.targets)
    compare("tomography 128 × 128, 180 angles", problem, Likelihood(problem, forward, backward))


if __name__ == "__main__":
    main()

"""Public matrices, fixed-point maps and matrix games, with default settings on one thread.

A system's time runs from the matrix in memory to the answer, with the set-up and the judge. The
peer is the quickest of SciPy's CG, BiCGSTAB and GMRES with Jacobi's preconditioner that reaches the
same true residual. Contenders take turns, and times are medians. A map's evaluations are all its
calls, set against those of plain iteration down to 1e-8 of its first residual: once up to
the same judge's verdict, and once without any check.
"""

import statistics
import time
from functools import partial

import numpy as np
import scipy.io
import scipy.sparse
from scipy.sparse.linalg import bicgstab, cg, gmres
from threadpoolctl import threadpool_limits

import rayrbc
from benchmarks.measure import data_file, report
from rayrbc.operators import Affine, FixedPoint
from rayrbc.problems import Equation, affine, matrix_game
from rayrbc.prox import Product, Simplex
from tests.rootfinding.maps import MAPS, Counted, plainly, plainly_to_a_verdict

TOL, TURNS = 1e-8, 3
PEERS = {cg: 10_000, bicgstab: 5000, gmres: 250}  # iterations, or cycles: 10,000 products or fewer
solve = partial(rayrbc.solve, engine=rayrbc.Engine("local", threads=1))


def timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


def by_peer(peer, matrix, rhs):
    diagonal = matrix.diagonal()
    jacobi = scipy.sparse.diags_array(1 / np.where(diagonal == 0, 1, diagonal))
    with np.errstate(all="ignore"):
        return peer(matrix, rhs, rtol=0.9 * TOL, M=jacobi, maxiter=PEERS[peer])[0]


def system(matrix, rhs):
    """Our true residual, passes and seconds, and the quickest peer's seconds or None."""

    def residual(x):
        return np.linalg.norm(matrix @ x - rhs) / np.linalg.norm(rhs)

    ours, theirs = [], {peer: [] for peer in PEERS}
    for _ in range(TURNS):
        result, seconds = timed(lambda: solve(affine(matrix, -rhs)))
        ours.append(seconds)
        for peer in list(theirs):
            x, seconds = timed(partial(by_peer, peer, matrix, rhs))
            theirs[peer].append(seconds)
            if not residual(x) <= TOL:
                del theirs[peer]
    best = min(map(statistics.median, theirs.values()), default=None)
    return residual(result.x), result.passes, statistics.median(ours), best


def matrices(folder):
    sides = {
        "b = A·1": lambda matrix: matrix.sum(axis=1),
        "random b": lambda matrix: np.random.default_rng(0).normal(size=matrix.shape[0]),
    }
    for side, rhs_of in sides.items():
        residuals, ratios = [], []
        for path in sorted(folder.iterdir()):
            stored = scipy.io.loadmat(path)["A"] if path.suffix == ".mat" else scipy.io.mmread(path)
            matrix = scipy.sparse.csr_array(stored, dtype=float)
            residual, passes, ours, best = system(matrix, rhs_of(matrix))
            residuals.append(residual)
            ratios += [ours / best] if best else []
            detail = f"{ours * 1e3:.1f} ms, {passes:.0f} passes, residual {residual:.0e}"
            report(f"{path.name}, {side}: time / SciPy's", ours / (best or np.inf), detail=detail)
        solved = sum(residual <= TOL for residual in residuals)
        report(f"{side}: systems solved to 1e-8", solved, at_least=len(residuals))
        mean = statistics.geometric_mean(ratios)
        report(f"{side}: time / SciPy's, geometric mean of {len(ratios)}", mean, at_most=2)


def maps():
    for name, make in MAPS.items():
        counts = []
        for seed in range(TURNS):
            step, start = make(np.random.default_rng(seed))
            counted = Counted(step)
            result = solve(Equation(FixedPoint(counted, start.size)), start=start)
            judged = plainly_to_a_verdict(step, start, most=10_000)
            unchecked = plainly(step, start, most=10_000)[1]
            counts.append((counted.calls if result.converged else np.inf, judged, unchecked))
        detail = ", ".join("{} for {} ({} unchecked)".format(*count) for count in counts)
        worst = max(ours / judged for ours, judged, _ in counts)
        report(
            f"{name}: evaluations / plain iteration's, at worst", worst, at_most=1, detail=detail
        )


def as_equation(payoff):
    zero = np.zeros_like(payoff)
    strategies = Product([(Simplex(), len(payoff))] * 2)
    return Equation(Affine(np.block([[zero, payoff], [-payoff.T, zero]])), strategies)


def seconds_of_a_game(make, payoff):
    result, seconds = timed(lambda: solve(make(payoff), tol=1e-6))
    x, y = np.split(np.concatenate(list(result.solution.values())), 2)
    return seconds if (x @ payoff).max() - (payoff @ y).min() <= 1e-6 else np.inf


def games():
    for size, limit in ((100, 1), (1000, 10)):
        payoffs = np.random.default_rng(0).normal(size=(TURNS, size, size))
        for make, constant in ((matrix_game, 0), (matrix_game, 1000), (as_equation, 10)):
            seconds = [seconds_of_a_game(make, payoff + constant) for payoff in payoffs]
            what = f"{make.__name__}, {size} by {size}, plus {constant}: seconds to 1e-6"
            detail = f"at most {max(seconds):.2g}"
            report(what, statistics.median(seconds), at_most=limit, detail=detail)


def main():
    with threadpool_limits(1):
        for problem in (affine(scipy.sparse.eye_array(2), [1, 1]), as_equation(np.eye(2))):
            solve(problem)  # loads the compiled code
        if folder := data_file("matrices"):
            matrices(folder)
        maps()
        games()


if __name__ == "__main__":
    main()

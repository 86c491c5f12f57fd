"""The shape-size model. No peer installs, so the objective races its direct NumPy evaluation."""

import numpy as np

import statsurv as ss
from benchmarks.harness import Figure, Race, best, growth, peak_memory, same
from tests.shape_size_direct import Direct, model, problem


def simulate(n, p=2):
    """Sun and Sheng's design M1, with p normal covariates."""
    effects = {f"x{j}": p**-0.5 for j in range(p)}
    return ss.simulate.shape_size(
        n,
        shape=effects,
        size=effects,
        dropout=0.1,
        covariates=lambda rng, n: {name: rng.normal(size=n) for name in effects},
        seed=1,
    )


def fit(data, n_boot=20, **options):
    return model(data, **options).fit(n_boot=n_boot, seed=1)


def measure():
    data = simulate(2000)
    laid_out, direct, direction = problem(data), Direct.of(data), np.array([0.8, 0.6])
    objective = laid_out.likelihood.objective(laid_out.counts)
    ours = best(lambda: objective(direction)[0])
    peer = best(lambda: direct.objective(laid_out.x @ direction))
    job = "Shape-size objective, 2,000 subjects"
    yield Race(job, len(data), ours, "NumPy, on every pair", peer, same(ours.value, peer, 0.005))

    for p, link in [(2, "exp"), (4, "monotone")]:
        data = simulate(5000, p)
        seconds = best(lambda data=data, link=link: fit(data, 200, size_link=link)).seconds
        what = f"Shape-size: 5,000 subjects, {p} covariates, {link} link, 200 replicates"
        yield Figure(what, f"{seconds:.1f} s")
    ratio = growth(simulate, fit)
    yield Figure("Shape-size: time for ten times the subjects, 20 replicates", f"{ratio:.1f}×")
    memory = peak_memory("from benchmarks.shape_size import fit, simulate\nfit(simulate(200_000))")
    yield Figure("Shape-size: peak memory, 200,000 subjects", memory)

"""The paper's margin epsilon, which lowers the cutoff."""

from pss._backend.arrays import Array, namespace
from pss._backend.random import stratified_normals
from pss._steps.options import Options
from pss._steps.spikes import Spikes
from pss._theory import spikes as theory

_BOOTSTRAP_DRAWS = 1000


def margin(spike_x: Array, spike_y: Array, x: Spikes, y: Spikes, options: Options) -> Array:
    """Return the margin for each pair of weakest shared spikes, (..., k)."""
    if options.margin == "root_n":
        return (x.n + y.n) ** -0.5
    if options.margin != "bootstrap":
        return options.margin
    # One set of draws serves every step and member, so each member equals its own single fit.
    draws = stratified_normals(2, _BOOTSTRAP_DRAWS, options.seed, spike_x)
    cutoffs = 1.0
    for side, (spike, spikes) in enumerate([(spike_x[..., None], x), (spike_y[..., None], y)]):
        c = spikes.c[..., None]
        sample = (
            theory.sample_eigenvalue(spike, c) + theory.sample_deviation(spike, c, spikes.n[..., None]) * draws[side, :]
        )
        cutoffs = cutoffs * theory.phi(theory.debias(sample, c), c)
    return namespace(spike_x).std(cutoffs, axis=-1, correction=1)

"""The sample eigenvalue and eigenvector of one population spike."""

from pss._backend.arrays import AnyArray, as_scalar
from pss._theory import spikes
from pss._theory.spikes import Loss
from pss.rmt._arguments import floats, on_their_device, positive


@on_their_device
def phi(spike: AnyArray, c: float) -> AnyArray:
    """Limiting cosine between a sample eigenvector and its population eigenvector.

    Parameters
    ----------
    spike : array, shape (...)
        Population eigenvalues.
    c : float
        Aspect ratio p / n.

    Returns
    -------
    array, shape (...)
        In [0, 1); 0 at or under the threshold ``1 + sqrt(c)``.
    """
    return as_scalar(spikes.phi(floats(spike, "spike"), positive(c, "c")))


@on_their_device
def sample_eigenvalue(spike: AnyArray, c: float) -> AnyArray:
    """Limit of the sample eigenvalue that belongs to a population spike.

    Parameters
    ----------
    spike : array, shape (...)
        Population eigenvalues.
    c : float
        Aspect ratio p / n.

    Returns
    -------
    array, shape (...)
        The bulk edge ``(1 + sqrt(c))**2`` for a spike at or under the threshold.
    """
    return as_scalar(spikes.sample_eigenvalue(floats(spike, "spike"), positive(c, "c")))


@on_their_device
def debias(eigenvalue: AnyArray, c: float) -> AnyArray:
    """Population spike that explains a sample eigenvalue: the inverse of `sample_eigenvalue`.

    Parameters
    ----------
    eigenvalue : array, shape (...)
        Sample eigenvalues.
    c : float
        Aspect ratio p / n.

    Returns
    -------
    array, shape (...)
        No inverse exists inside the bulk. There the result is ``min(eigenvalue, 1 + sqrt(c))``, whose
        `phi` is 0.
    """
    return as_scalar(spikes.debias(floats(eigenvalue, "eigenvalue"), positive(c, "c")))


@on_their_device
def shrink(eigenvalue: AnyArray, c: float, loss: Loss = "frobenius") -> AnyArray:
    """Optimal shrinkage of sample eigenvalues, after Donoho, Gavish and Johnstone (2018).

    Parameters
    ----------
    eigenvalue : array, shape (...)
        Sample eigenvalues.
    c : float
        Aspect ratio p / n.
    loss : str
        ``"frobenius"``, ``"frobenius_precision"``, ``"operator"``, ``"operator_precision"``,
        ``"nuclear"``, ``"stein"``, ``"entropy"``, ``"divergence"``, ``"frechet"``, ``"affinity"``, or
        ``"condition"`` (the condition number, exact for one spike).

    Returns
    -------
    array, shape (...)
        At least 1, and 1 inside the bulk.
    """
    if loss not in spikes.SHRINKERS:
        raise ValueError(f"loss={loss!r} is unknown. Choose one of {', '.join(spikes.SHRINKERS)}.")
    return as_scalar(spikes.shrink(floats(eigenvalue, "eigenvalue"), positive(c, "c"), loss))

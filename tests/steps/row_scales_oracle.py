"""The rescaling of `heavy_tails`, with one regression for each row. It takes distinct rows of equal weight."""

import numpy as np


def rescaled(rows, t):
    return (rows - np.average(rows, axis=0, weights=1 / t)) / np.sqrt(t)[:, None]


def wide_distances(z, u, groups):
    """The contrast of row i has 1 in place i, ignores the mean and the rest of its group, and is otherwise shortest."""
    n, gram = len(z), z @ z.T / np.mean(np.sum(z * z, axis=1))
    labels = np.arange(n) if groups is None else np.asarray(groups)
    contrasts = np.zeros((n, n))
    for i in range(n):
        constraints = np.vstack([np.eye(n)[labels == labels[i]], u])
        solved = np.linalg.solve(gram + np.eye(n), constraints.T)
        contrasts[i] = solved @ np.linalg.solve(constraints @ solved, constraints[:, i] * (constraints[:, i] == 1))
        if groups is None:  # which only weighs the rows in the Gaussian variance
            contrasts[i] /= contrasts[i] @ (gram + np.eye(n)) @ contrasts[i]
    squares = np.diag(contrasts @ gram @ contrasts.T)
    distances, apart = squares / np.sum(contrasts**2, axis=1), labels[:, None] != labels
    products = contrasts @ (gram - np.diag(distances)) @ contrasts.T
    return distances, 2 * np.sum(products[apart] ** 2) / np.sum(np.outer(squares, squares)[apart])


def tall_distances(z, u):
    n, ridge = len(z), np.mean(np.sum(z * z, axis=1)) * np.eye(z.shape[1])
    distances = []
    for i in range(n):
        others, weights = np.delete(z, i, axis=0), np.delete(u, i)
        mean = weights @ others / (weights @ weights)
        others, row = others - np.outer(weights, mean), z[i] - u[i] * mean
        distances.append(row @ np.linalg.solve(others.T @ others + ridge, row) * (1 - u[i] ** 2))
    hat = z @ np.linalg.solve(z.T @ z + ridge, z.T)
    sizes, apart = np.diag(hat) * (1 - np.diag(hat) - u**2), ~np.eye(n, dtype=bool)
    hat = hat + np.trace(hat) / (n - 1) * np.outer(u, u)
    return np.array(distances), 2 * np.sum(hat[apart] ** 2) / np.sum(np.outer(sizes, sizes)[apart])


def row_scales(rows, groups=None):
    """Return t, which is 1 for rows that may be Gaussian."""
    (n, p), t = rows.shape, np.ones(len(rows))
    for step in range(3 * (n >= 8)):
        z, u = rescaled(rows, t), np.sqrt(1 / t / np.sum(1 / t))
        distances, variance = wide_distances(z, u, groups) if n < p else tall_distances(z, u)
        logs = np.log(np.maximum(t * distances / np.quantile(t * distances, 0.5, method="lower"), 1 / 30))
        if step == 0:
            gaussian = variance
            if logs.var(ddof=1) <= (np.exp(4 * np.sqrt(2 / n)) + 0.1) * np.expm1(gaussian):
                break
        t = np.exp(max(1 - gaussian / logs.var(ddof=1), 0) * logs)
    return t if np.all(t == 1) else refined(rows, t)


def refined(rows, t):
    (n, p), bandwidth = rows.shape, 0.5
    while bandwidth >= 8 * np.sqrt(n / p):
        vectors, singular_values, _ = np.linalg.svd(rescaled(rows, t), full_matrices=False)
        values = singular_values[:-1] ** 2
        logs = np.log(values / np.quantile(values, 0.5, method="lower"))
        kernel = np.exp(-((logs / bandwidth) ** 2))
        t = t * np.exp([np.average(logs, weights=kernel * row[:-1] ** 2) for row in vectors])
        bandwidth /= 4
    return t


def without_row_scales(rows, t):
    """Return the rescaled rows, with the trace that they had."""
    z = rescaled(rows, t)
    return z * np.sqrt(np.sum((rows - rows.mean(axis=0)) ** 2) / np.sum(z * z))

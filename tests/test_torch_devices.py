"""Sparse tensors and the modules of `pss.torch`, on each device and floating type that Torch has here."""

import numpy as np
import pytest
import torch

import pss
import pss.torch
from pss._backend.sparse import as_compressed_rows
from tests.data import pair

X, Y = (np.where(np.abs(rows - rows.mean(axis=0)) > 0.5, rows, 0) for rows in pair(1))


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")
@pytest.mark.parametrize("layout", [torch.sparse_csr, torch.sparse_coo], ids=str)
def test_sparse_rows(torch_backend, method, layout):
    target, background = (torch_backend.array(rows).to_sparse(layout=layout) for rows in (X, Y))
    covariance, expected = (pss.estimate_covariance(*data, method=method) for data in ((target, background), (X, Y)))
    torch_backend.check(covariance.dense(), expected.dense(), 10)
    torch_backend.check(covariance.mahalanobis(background), expected.mahalanobis(Y), 10)


def test_coordinates_are_declared_sorted_and_are(torch_backend):
    matrix = as_compressed_rows(torch_backend.array(X).to_sparse_coo())
    for rows in (matrix, matrix.transposed, matrix.rows(np.array([5, 2]))):
        tensor = rows._tensor(rows.values)
        assert tensor.is_coalesced()
        assert torch.equal(tensor.indices(), tensor.to_dense().to_sparse_coo().indices())


def test_modules_and_their_gradients(torch_backend):
    expected = pss.fit(X, Y, method="adaptive")
    fit, rows = pss.fit(*map(torch_backend.array, (X, Y)), method="adaptive"), torch_backend.array(Y).requires_grad_()
    torch_backend.check(pss.torch.Whitening(fit)(rows), expected.covariance.whiten(Y), 10)
    torch_backend.check(pss.torch.Projection(fit)(rows).abs(), np.abs(expected.transform(Y)), 10)
    torch_backend.check(pss.torch.AnomalyScore(fit)(rows), expected.anomaly_score(Y), 10)
    pss.torch.Mahalanobis(fit)(rows).sum().backward()
    torch_backend.check(rows.grad, 2 * expected.covariance.solve((Y - expected.covariance.mean).T).T, 10)


def test_a_module_moves_to_the_device_and_ignores_autocast_there(torch_backend):
    fit, rows = pss.fit(X, Y), torch_backend.array(Y)
    module = pss.torch.Mahalanobis()
    module.load_state_dict(pss.torch.Mahalanobis(fit).state_dict())
    with torch.autocast(rows.device.type):
        torch_backend.check(module.to(rows.device, rows.dtype)(rows), fit.covariance.mahalanobis(Y), 10)

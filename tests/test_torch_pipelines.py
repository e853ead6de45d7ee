"""The modules and the fit inside a PyTorch model: half precision, refits, saved states, encoders and export."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

import pss
import pss.torch
from tests.backends import close, is_older
from tests.data import pair

x, y = pair(1)
ROWS = torch.tensor(x).float()
FIT = pss.fit(ROWS + 0.01, torch.tensor(y).float(), method="adaptive")
MODULES = (pss.torch.Whitening, pss.torch.Projection, pss.torch.Mahalanobis, pss.torch.AnomalyScore)


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_features_follow_a_model_into_half_precision_and_scores_do_not(half):
    for kind in MODULES[:2]:
        model = torch.nn.Sequential(kind(FIT), torch.nn.Linear(kind(FIT)(ROWS).shape[-1], 2)).to(half)
        assert model(ROWS.to(half)).dtype == half
        assert model.float()(ROWS).dtype == torch.float32
    for kind in MODULES[2:]:
        scores = kind(FIT).to(half)(ROWS.to(half))
        assert scores.dtype == torch.float32
        close(scores, kind(FIT)(ROWS.to(half).float()), 1e-5)


@pytest.mark.filterwarnings("ignore::pss.FitWarning")  # of ranks that reach into the noise
@pytest.mark.xfail(is_older("torch", 2, 10), reason="Torch 2.9 compiles a module again for each rank", strict=True)
def test_a_compiled_module_survives_refits_of_every_rank():
    module, graphs = pss.torch.Mahalanobis(FIT), []
    compiled = torch.compile(module, backend=lambda graph, _: graphs.append(graph) or graph, fullgraph=True)
    for rank in range(12):
        fit = pss.fit(ROWS, ranks=(rank, None))
        module.load_state_dict(pss.torch.Mahalanobis(fit).state_dict())
        close(compiled(ROWS), fit.covariance.mahalanobis(ROWS), 1e-4)
    torch.compiler.reset()
    assert len(graphs) <= 4


def test_a_state_keeps_the_names_of_the_features():
    frame = pd.DataFrame(x, columns=[f"gene {i}" for i in range(60)])
    state, fresh = pss.torch.Mahalanobis(pss.fit(frame)).state_dict(), pss.torch.Mahalanobis()
    fresh.load_state_dict(state)
    close(fresh(frame.iloc[:, ::-1]), pss.fit(x).covariance.mahalanobis(x))
    del state["feature_names"]  # as the states of earlier releases are
    fresh.load_state_dict(state)
    close(fresh(torch.tensor(x)), pss.fit(x).covariance.mahalanobis(x))


@pytest.mark.parametrize("widened_again", [False, True])
def test_a_state_that_half_precision_has_degraded_is_refused(widened_again):
    state = pss.torch.Mahalanobis(pss.fit(ROWS * 1e-4)).state_dict()
    state = {name: value.half().float() if widened_again else value.half() for name, value in state.items()}
    with pytest.raises(RuntimeError, match="half precision"):
        pss.torch.Mahalanobis().load_state_dict(state)


def encoder():
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(60, 8), torch.nn.BatchNorm1d(8), torch.nn.Dropout(0.5)).eval()
    model[1:].train()
    return model


def test_an_encoder_with_parts_in_training_mode_is_neither_changed_nor_sampled():
    model = encoder()
    before = copy.deepcopy(model)
    moments = pss.Moments.from_batches(ROWS.split(10), model)
    assert [part.training for part in model] == [False, True, True]
    assert torch.equal(model[1].running_mean, before[1].running_mean)
    with torch.no_grad():
        close(pss.fit(moments).covariance.dense(), pss.fit(before.eval()(ROWS)).covariance.dense(), 1e-4)


def test_an_encoder_that_a_function_hides_gets_a_warning():
    model = encoder()
    with pytest.warns(UserWarning, match="training mode"):
        pss.Moments.from_batches(ROWS.split(10), lambda batch: model(batch) + 0)


def test_rows_that_do_not_suit_a_batch_of_fits_get_our_error():
    fits, rows = pss.fit(torch.stack([ROWS, 2 * ROWS, ROWS + 1]), method="adaptive"), ROWS.reshape(2, 20, 60)
    covariance = fits.covariance
    calls = [fits.transform, fits.anomaly_score, fits.p_value, covariance.mahalanobis, covariance.log_prob]
    for call in [*calls, covariance.whiten, *(kind(fits) for kind in MODULES)]:
        with pytest.raises(ValueError, match="batch"):
            call(rows)


class Distances(torch.nn.Module):
    def forward(self, target, background):
        return pss.fit(target, background, max_rank=8).covariance.mahalanobis(target)


@pytest.mark.parametrize("tf32", [False, True])
def test_a_whole_fit_exports(tf32, monkeypatch):
    monkeypatch.setattr("pss._backend.precision.torch_lowers_products", lambda device: tf32)
    program = torch.export.export(Distances(), (ROWS, torch.tensor(y).float()))
    monkeypatch.undo()
    graphs = [part.graph for part in program.graph_module.modules()]
    products = [node for graph in graphs for node in graph.nodes if "matmul" in str(node.target)]
    assert {node.meta["val"].dtype for node in products} == {torch.float64 if tf32 else torch.float32}
    other = [torch.tensor(rows).float() for rows in pair(2)]
    found = program.module()(*other)
    assert found.dtype == torch.float32
    close(found, pss.fit(*pair(2), max_rank=8).covariance.mahalanobis(pair(2)[0]).astype(np.float32), 1e-3)

"""Whatever a loader yields, and whatever an encoder returns, no row is lost or misread."""

from collections import UserDict

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset

import pss
from tests.backends import close
from tests.data import pair

x, y = pair(1)
EXPECTED = pss.fit(x, y).covariance.dense()
ROWS = torch.tensor(y)
IDS = torch.arange(90)[:, None].repeat(1, 4)
MASK = (torch.arange(4) < 3).long().repeat(90, 1)


def test_loaders():
    rows, labels = torch.tensor(y), torch.arange(90)
    dicts = [{"features": row, "label": label} for row, label in zip(rows, labels, strict=True)]
    encoder = torch.nn.Linear(60, 60, dtype=torch.float64)
    torch.nn.init.eye_(encoder.weight)
    for dataset, options in [
        (rows, {}),
        (TensorDataset(rows, labels), {}),
        (TensorDataset(labels, rows), {"key": 1}),
        (dicts, {}),
        (dicts, {"function": lambda batch: batch["features"]}),
        (dicts, {"key": "features", "function": encoder}),
    ]:
        moments = pss.Moments.from_batches(DataLoader(dataset, batch_size=16, shuffle=True), **options)
        close(pss.fit(torch.tensor(x), moments).covariance.dense(), EXPECTED)


def assert_all_rows(batches, function, **options):
    close(pss.fit(torch.tensor(x), pss.Moments.from_batches(batches, function, **options)).covariance.dense(), EXPECTED)


@pytest.mark.parametrize("size", [8, 44, 89])  # the last batch has 2 samples, or 1
@pytest.mark.parametrize(
    ("make", "number"),
    [
        (str, int),
        (lambda i: Image.new("L", (3, 3), i), lambda image: image.getpixel((0, 0))),
        (lambda i: torch.full((3, 4, 4 + i % 2), float(i)), lambda image: int(image[0, 0, 0])),
        (lambda i: np.full((5, 5, 3), i, np.uint8), lambda image: int(image[0, 0, 0])),
        (lambda i: torch.full((1 + i % 3,), i), lambda tokens: int(tokens[0])),
    ],
    ids=["texts", "pictures", "image tensors", "image arrays", "token sequences"],
)
def test_lists_of_samples_reach_the_encoder_whole(make, number, size):
    samples = [make(i) for i in range(90)]
    assert_all_rows([samples[i : i + size] for i in range(0, 90, size)], lambda batch: ROWS[list(map(number, batch))])


def test_texts_with_labels():
    assert_all_rows(DataLoader([(str(i), i % 2) for i in range(90)], 16), lambda texts: ROWS[list(map(int, texts))])


def masked(ids, mask):
    return ROWS[(ids * mask).sum(dim=1) // 3]


def test_ids_and_mask():
    loader = DataLoader(TensorDataset(IDS, MASK, torch.zeros(90)), 16)
    assert_all_rows(loader, masked)
    assert_all_rows(loader, lambda batch: masked(*batch[:2]), key=...)
    assert_all_rows(loader, lambda ids: ROWS[ids[:, 0]], key=0)
    with pytest.warns(UserWarning, match=r"looks like \(ids, mask\)"):
        assert_all_rows(loader, lambda ids: ROWS[ids[:, 0]])


def test_two_views_are_announced():
    with pytest.warns(UserWarning, match="Only the first is being used"):
        assert_all_rows(DataLoader(TensorDataset(ROWS, -ROWS), 16), None)


class Transformer(torch.nn.Module):
    """The calling convention of a Hugging Face model."""

    main_input_name = "input_ids"

    def __init__(self, wrap):
        super().__init__()
        self.wrap = wrap

    def forward(self, input_ids=None, attention_mask=None):
        return self.wrap(masked(input_ids, attention_mask))


@pytest.mark.parametrize("side", [1, 2])
def test_encodings_and_model_outputs(side):
    encodings = [UserDict(input_ids=ids, attention_mask=MASK[:30], source="web") for ids in IDS.split(30)]
    maps = Transformer(
        lambda rows: {"last_hidden_state": torch.ones(30, 60, side, side), "pooler_output": rows[..., None, None]}
    )
    assert_all_rows(encodings, maps)
    tokens = Transformer(lambda rows: {"last_hidden_state": torch.ones(30, 4, 60), "pooler_output": rows})
    with pytest.raises(ValueError, match=r"last_hidden_state.*Make function return the one that you mean"):
        pss.Moments.from_batches(encodings, tokens)
    with pytest.raises(ValueError, match="input_ids"):
        pss.Moments.from_batches(encodings)


def test_an_encoder_that_drops_samples_is_announced():
    with pytest.warns(UserWarning, match="made 1 rows of a list of 3 samples"):
        pss.Moments.from_batches([["a", "b", "c"]], lambda texts: y[:1])


FRAMES = torch.cat([ROWS[:, None, :].repeat(1, 3, 1), torch.full((90, 1, 60), 9.0)], dim=1)


def mean_frame(frames, mask):
    weights = torch.ones(frames.shape[:2]) if mask is None else mask.reshape(frames.shape[:2]).double()
    return (frames * weights[..., None]).sum(1) / weights.sum(1, keepdim=True)


@pytest.mark.parametrize(
    "function",
    [
        lambda frames, attention_mask=None: mean_frame(frames, attention_mask),
        lambda frames, scale=1, *, mask=None: scale * mean_frame(frames, mask),
        lambda frames, head_mask=None, attention_mask=None: mean_frame(frames, attention_mask),
        lambda frames, mask=None, /: mean_frame(frames, mask),
    ],
)
def test_an_optional_mask_is_passed_on(function):
    for fields in [(MASK,), (MASK.bool(), IDS[:, 0]), (MASK[:, None, :].float(),)]:
        assert_all_rows(DataLoader(TensorDataset(FRAMES, *fields), 16), function)
    assert_all_rows(DataLoader(TensorDataset(FRAMES, IDS[:, 0], MASK), 16), function)
    dicts = [{"frames": frames, "attention_mask": mask} for frames, mask in zip(FRAMES, MASK, strict=True)]
    assert_all_rows(DataLoader(dicts, 16), function, key="frames")


def test_a_mask_reaches_a_hugging_face_model_through_kwargs():
    class Model(Transformer):
        def forward(self, input_ids, **kwargs):
            assert list(kwargs) == ["attention_mask"]
            return masked(input_ids, kwargs["attention_mask"])

    assert_all_rows([{"input_ids": IDS, "attention_mask": MASK, "label": IDS[:, 0]}], Model(None))


def test_padding_that_cannot_be_passed_on_is_announced():
    for fields, function, options in [
        ((FRAMES, MASK), lambda frames, **kwargs: frames[:, 0], {}),
        ((FRAMES, MASK), lambda frames, scale=1: frames[:, 0], {}),
        ((FRAMES, MASK.sum(1)), lambda frames, lengths=None: frames[:, 0], {}),
        ({"frames": FRAMES, "mask": MASK}, lambda frames: frames[:, 0], {"key": "frames"}),
    ]:
        with pytest.warns(UserWarning, match="padd"):
            assert_all_rows([fields], function, **options)


def test_one_hot_labels_are_no_mask():
    labels = torch.eye(4)[torch.arange(90) % 4]
    assert_all_rows([(FRAMES, labels)], lambda frames, mask=None: frames[:, 0] if mask is None else None)

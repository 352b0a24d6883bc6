"""Batches as loaders and tokenizers make them."""

from collections import UserDict, UserList, namedtuple

import pytest
import torch
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, RandomSampler, TensorDataset

from torchspikeqda.lightning import RefitHead, SpikedQDAClassifier, SpikedQDAProbe

from .. import expect
from ..modules import trainer
from ..planted import assert_same_head
from ..toys import X, Y, counts, fitted, loader, new_head

IDS = torch.arange(len(X))[:, None]
Reversed, Tokens = namedtuple("Reversed", "label image"), namedtuple("Tokens", "ids")


class Text(nn.Module):
    def forward(self, input_ids, attention_mask):
        return X[input_ids[:, 0]] * attention_mask[:, :1]


@pytest.fixture
def tokenized():
    encoding = pytest.importorskip("transformers").BatchEncoding
    batches = [
        encoding({"input_ids": ids, "attention_mask": torch.ones_like(ids), "labels": y})
        for ids, y in zip(IDS.split(64), Y.split(64), strict=True)
    ]
    return DataLoader(batches, batch_size=None, collate_fn=lambda batch: batch)


@pytest.mark.parametrize(
    "model",
    [
        Text(),
        lambda **inputs: Text()(**inputs),
        lambda attention_mask, **others: Text()(attention_mask=attention_mask, **others),
        lambda batch, **_: Text()(**batch),
    ],
)
def test_a_tokenizers_batch_needs_no_unpacking(tokenized, model):
    assert_same_head(new_head().fit_loader(tokenized, model, progress=False), fitted(), X)


@pytest.mark.parametrize("clean_pass", [False, True])
def test_a_tokenizers_batch_in_lightning(tokenized, clean_pass):
    model, probe = SpikedQDAClassifier(Text(), new_head()), SpikedQDAProbe(new_head(), tokenized, tokenized)
    run = trainer(max_epochs=1, callbacks=[probe, RefitHead(dataloader=tokenized if clean_pass else None)])
    run.fit(model, tokenized, tokenized)
    assert_same_head(model.head, fitted(), X)
    assert_same_head(probe.head, fitted(), X)
    torch.testing.assert_close(torch.cat(run.predict(model, tokenized)), model.head(X))


class Encoding(UserDict):
    ids = property(lambda self: self["ids"])


@pytest.mark.parametrize("inputs", [Tokens(IDS), Encoding(ids=IDS)], ids=["named tuple", "mapping"])
def test_inputs_keep_their_type(inputs):
    head = new_head().fit_loader([(inputs, Y)], lambda given: X[given.ids[:, 0]], progress=False)
    assert_same_head(head, fitted(), X)


def test_a_named_tuple_is_read_by_its_names():
    assert_same_head(new_head().fit_loader([Reversed(Y, X)], progress=False), fitted(), X)


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        ((IDS[:, 0], X, Y), r"int64\[640\], float32\[640, 24\], int64\[640\].*unpack_batch"),
        ([[X, Y], [X, Y]], "several loaders.*unpack_batch"),
        ({"source": [X, Y], "other": [X, Y]}, "source=.*several loaders.*unpack_batch"),
    ],
    ids=["an index first", "a list of loaders", "a dict of loaders"],
)
def test_an_unclear_batch_is_shown_with_the_remedy(batch, message):
    with pytest.raises((TypeError, ValueError), match=message):
        new_head().fit_loader([batch], progress=False)


def test_a_model_output_is_shown_with_the_remedy():
    output = pytest.importorskip("transformers.modeling_outputs").BaseModelOutput
    with pytest.raises(TypeError, match=r"BaseModelOutput\(last_hidden_state=float32.*picks the embedding"):
        new_head().fit_loader(loader(), lambda x: output(x[:, None]), progress=False)


def test_a_pass_restores_a_batch_samplers_generator():
    generator = torch.Generator().manual_seed(1)
    sampler, before = BatchSampler(RandomSampler(X, generator=generator), 64, False), generator.get_state()
    new_head().fit_loader(DataLoader(TensorDataset(X, Y), batch_sampler=sampler), progress=False)
    assert torch.equal(generator.get_state(), before)


def test_the_fit_shows_its_stages_where_the_pass_shows_progress(capsys):
    new_head().fit_loader(loader())
    assert "discriminative spikes" in capsys.readouterr().err
    new_head().fit_loader(loader(), progress=False)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("batch_size", [24, 50])
@pytest.mark.parametrize("soft", [False, True])
def test_embeddings_and_labels_stored_as_lists(batch_size, soft):
    samples = [
        {"embedding": x, "label": y}
        for x, y in zip(X.tolist(), (torch.eye(4)[Y] if soft else Y).tolist(), strict=True)
    ]
    assert_same_head(new_head().fit_loader(DataLoader(samples, batch_size), progress=False), fitted(), X)


def test_a_mask_is_no_label_for_a_head_that_does_no_segmentation():
    with pytest.raises(ValueError, match="unpack_batch"):
        new_head().fit_loader([{"x": X, "mask": Y > 0, "kind": Y}], progress=False)


@pytest.mark.parametrize("outputs", [24, 7])
def test_a_head_that_the_model_never_calls_is_pointed_out(outputs):
    model = nn.Linear(24, outputs)
    model.fc = new_head()
    with (
        pytest.warns(match="did not call")
        if outputs == 24
        else pytest.raises(ValueError, match="did not call")
    ):
        model.fc.fit_loader(loader(), model, progress=False)


IMAGES = torch.randn(8, 3, 16, 16), Y[:8]


@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        (lambda head: head.fit_loader([IMAGES], progress=False), "backbone"),
        (lambda head: head.fit(X, Y).predict(IMAGES[0]), "backbone"),
        (
            lambda head: head.fit_loader(TensorDataset(*IMAGES), nn.BatchNorm2d(3), progress=False),
            "DataLoader",
        ),
        (lambda head: head.fit_loader([(X, ["cat"] * 640)], progress=False), "class_names"),
    ],
)
def test_a_newcomers_mistake_gets_its_own_remedy_and_no_other(mistake, remedy):
    with pytest.raises((TypeError, ValueError)) as caught:
        mistake(new_head())
    assert [
        word
        for word in ("backbone", "DataLoader", "class_names", "unpack_batch", "Pool")
        if word in str(caught.value)
    ] == [remedy]


def test_settings_may_be_any_sequence():
    values = {"priors": [1, 2, 3, 4], "rank": [1, 2, 1, 0], "noise_variance": [1.0] * 4}
    head = new_head(**{name: UserList(one) for name, one in values.items()})
    assert_same_head(head.fit(X, Y), new_head(**values).fit(X, Y), X, 0)


def test_a_warning_points_at_the_users_line_through_any_depth():
    with pytest.warns(UserWarning, match="never be predicted") as caught:
        new_head().fit_loader(loader(X, Y % 3), progress=False)
    assert [one.filename for one in caught] == [__file__]


@expect.at_chance
@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.parametrize("items", ["samples", "batches"])
def test_a_samplers_padding_is_dropped_from_a_loader_that_does_not_batch(items, rank):
    """Each item has an index of its own. Their number is odd, so rank 1 gets the first one again."""
    size = 1 if items == "samples" else 10
    indices = torch.randperm(len(X), generator=torch.Generator().manual_seed(0))[: 41 * size].view(41, size)
    data = [(X[index].squeeze(0), Y[index].squeeze(0)) for index in indices]
    sampler = DistributedSampler(data, num_replicas=2, rank=rank, shuffle=False)
    head = new_head().fit_loader(DataLoader(data, batch_size=None, sampler=sampler), distributed=False)
    assert counts(head) == Y[indices[rank::2]].flatten().bincount(minlength=4).tolist()

"""Class names, and files that are enough to load a head."""

import json
import os

import numpy as np
import pytest
import safetensors.torch
import torch
import transformers
from torch import nn

import torchspikeqda
from torchspikeqda import SpikedQDAHead, SpikedQDAHead2d, SpikedQDAMultilabelHead
from torchspikeqda.lightning import SpikedQDAClassifier, SpikedQDAProbe

from ..modules import trainer
from ..planted import assert_same_head
from ..toys import CLASSES, TEST_X, WIDTH, X, Y, fitted, loader, new_head

NAMES = ("cat", "dog, large", "Füchse", "猫")
LABELS = [NAMES[label] for label in Y]


def test_labels_may_be_names_in_every_way_of_fitting():
    batches = torch.utils.data.DataLoader(list(zip(X, LABELS, strict=True)), 64)
    model = SpikedQDAClassifier(nn.Identity(), new_head(class_names=NAMES))
    trainer(max_epochs=1).fit(model, batches, batches)
    heads = [
        new_head(class_names=np.array(NAMES)).fit(X, labels)
        for labels in (LABELS, np.array(LABELS, object), Y)
    ]
    for head in (*heads, model.head, new_head(class_names=NAMES).fit_loader(batches, progress=False)):
        assert_same_head(head, fitted(), TEST_X, 0)
    assert tuple(entry.name for entry in model.head.report().classes) == NAMES


def test_messages_use_the_names():
    head = new_head(class_names=NAMES)
    with pytest.raises(ValueError, match=r"'Cat' is not among.*nearest are 'cat'"):
        head.fit(X, ["Cat", *LABELS[1:]])
    with pytest.raises(ValueError, match="only class 'cat'"):
        head.fit(X, 0 * Y)
    with pytest.warns(UserWarning, match="never be predicted: '猫'"):
        head.fit(X[Y < 3], Y[Y < 3])
    assert "Füchse" in repr(head.report())


@pytest.mark.parametrize("names", [["a", "b", "a", "c"], "abcd", ["a"], [1, 2, 3, 4], {"a", "b", "c", "d"}])
def test_bad_names_are_refused(names):
    with pytest.raises(ValueError, match="class_names"):
        new_head(class_names=names)


@pytest.mark.parametrize("kind", [SpikedQDAHead, SpikedQDAHead2d])
def test_a_file_is_enough_even_for_a_refit(tmp_path, kind):
    options = {
        "class_names": NAMES,
        "normalize": True,
        "rank": 2,
        "priors": [1, 2, 3, 4],
        "dtype": torch.float64,
    }
    x, y, options = (
        (X, Y, options)
        if kind is SpikedQDAHead
        else (X[..., None, None], Y[:, None, None], options | {"ignore_index": 255})
    )
    head = kind(WIDTH, CLASSES, **options).fit(x, y)
    head.save(tmp_path / "head.safetensors")
    loaded = kind.load(tmp_path / "head.safetensors")
    assert (repr(loaded), loaded.report(), loaded.out_features) == (repr(head), head.report(), CLASSES)
    assert torch.equal(loaded(x), head(x))
    assert torch.equal(loaded.fit(x[:99], y[:99])(x), head.fit(x[:99], y[:99])(x))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left")

    fitted().save(tmp_path / "head.safetensors")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        fitted(40).save(tmp_path / "head.safetensors")
    assert [path.name for path in tmp_path.iterdir()] == ["head.safetensors"]
    assert_same_head(SpikedQDAHead.load(tmp_path / "head.safetensors"), fitted(), X, 0)


@pytest.mark.parametrize("options", [{"normalize": True}, {"rule": "plugin"}, {"rank": 0}, {"rank": 20}])
def test_a_state_dict_gives_the_rule_and_the_rank_back(tmp_path, options):
    head = new_head(**options).fit(X, Y)
    torch.save({"epoch": 3, "model": nn.Sequential(nn.Linear(2, 2), head).state_dict()}, tmp_path / "run.pt")
    loaded = SpikedQDAHead.load(tmp_path / "run.pt")
    assert torch.equal(loaded(X), head(X))
    assert torch.equal(loaded.fit(X[:99], Y[:99])(X), head.fit(X[:99], Y[:99])(X))


@pytest.mark.parametrize("shard", ["5GB", "10KB"])
def test_a_transformers_folder(tmp_path, shard):
    sizes = {"hidden_size": WIDTH, "num_hidden_layers": 1, "num_attention_heads": 2, "image_size": 32}
    model = transformers.ViTForImageClassification(transformers.ViTConfig(**sizes))
    model.classifier = fitted()
    model.save_pretrained(tmp_path, max_shard_size=shard)
    assert torch.equal(SpikedQDAHead.load(tmp_path)(X), fitted()(X))


@pytest.mark.parametrize("multilabel", [False, True])
def test_a_checkpoint_needs_no_head_and_lists_several(tmp_path, multilabel):
    kind, y = (SpikedQDAMultilabelHead, torch.eye(4)[Y]) if multilabel else (SpikedQDAHead, Y)
    model, batches = SpikedQDAClassifier(nn.Identity(), kind(WIDTH, CLASSES, class_names=NAMES)), loader(X, y)
    run = trainer(max_epochs=1, callbacks=[SpikedQDAProbe(kind(WIDTH, CLASSES), batches, batches)])
    run.fit(model, batches)
    run.save_checkpoint(tmp_path / "run.ckpt")
    with pytest.raises(ValueError, match=r"several heads.*prefix=.*'head', 'callbacks\."):
        kind.load(tmp_path / "run.ckpt")
    whole = SpikedQDAClassifier.load_from_checkpoint(tmp_path / "run.ckpt", backbone=nn.Identity())
    for head in (whole.head, kind.load(tmp_path / "run.ckpt", prefix="head")):
        assert head.class_names == NAMES
        assert torch.equal(head(X), model(X))


class Touching:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def with_metadata(path, **arguments):
    safetensors.torch.save_file(fitted(40).state_dict(), path, {"torchspikeqda": json.dumps(arguments)})


SPOILERS = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-99]),
    "empty": lambda path: path.write_bytes(b""),
    "text": lambda path: path.write_text("no weights here"),
    "huge header": lambda path: path.write_bytes(b"\xff" * 8 + b"{}"),
    "foreign": lambda path: safetensors.torch.save_file(nn.Linear(2, 2).state_dict(), path),
    "absurd size": lambda path: with_metadata(path, in_features=16_384, out_features=32_768),
    "unknown argument": lambda path: with_metadata(path, colour="red"),
    "expanded": lambda path: torch.save(
        fitted(40).state_dict() | {"center": torch.zeros(1).expand(10**11)}, path
    ),
    "pickled code": lambda path: torch.save(
        fitted(40).state_dict() | {"code": Touching(path.with_name("ran"))}, path
    ),
}


@pytest.mark.parametrize("case", SPOILERS)
def test_a_bad_file_is_refused_and_nothing_in_it_runs(tmp_path, case):
    fitted(40).save(tmp_path / "head")
    SPOILERS[case](tmp_path / "head")
    with pytest.raises(ValueError, match=r"Cannot read|holds no head|metadata|damaged"):
        SpikedQDAHead.load(tmp_path / "head")
    assert not (tmp_path / "ran").exists()


def test_the_version_is_the_installed_one():
    from importlib.metadata import version

    assert torchspikeqda.__version__ == version("torchspikeqda")


@pytest.mark.filterwarnings("ignore:.*never be predicted")
@pytest.mark.parametrize("budget", [2**30, X.nbytes // 3])
def test_a_class_can_be_removed_and_come_back(budget):
    head = new_head(class_names=NAMES)
    statistics = head.new_statistics(memory_budget=budget).update(X, Y).remove_class("dog, large")
    state = statistics.state_dict()
    assert statistics.counts.tolist() == [160, 0, 160, 160]
    assert torch.cdist(state["rows"], X[Y == 1]).min() > 1
    assert not state.get("means", torch.zeros(4))[1].any()
    never_seen = new_head().fit(X[Y != 1], Y[Y != 1])
    assert (head.fit_statistics(statistics).predict(TEST_X) == never_seen.predict(TEST_X)).float().mean() > (
        0.999 if budget == 2**30 else 0.85
    )
    assert 1 in head.fit_statistics(statistics.update(X[Y == 1], Y[Y == 1])).predict(TEST_X)


@pytest.mark.parametrize("budget", [2**30, X.nbytes // 3])
def test_statistics_match_classes_by_name(budget):
    old = (
        SpikedQDAHead(WIDTH, 3, class_names=NAMES[:0:-1])
        .new_statistics(memory_budget=budget)
        .update(X[Y > 0], np.array(LABELS)[Y > 0])
    )
    head = new_head(class_names=NAMES)
    grown = head.new_statistics(memory_budget=budget).merge(old).update(X[Y == 0], Y[Y == 0])
    assert_same_head(
        head.fit_statistics(grown),
        new_head().fit_loader(loader(), memory_budget=budget, progress=False),
        TEST_X,
        1e-3,
    )
    with pytest.raises(ValueError, match="'cat', which are not among"):
        old.merge(grown)
    assert old.merge(grown.remove_class("cat")).counts.tolist() == [320] * 3


def test_a_whole_file_comes_before_the_index_of_an_earlier_save(tmp_path):
    head = fitted()
    head.save(tmp_path / "model.safetensors")
    shards = dict.fromkeys(head.state_dict(), "model-00001-of-00002.safetensors")
    (tmp_path / "model.safetensors.index.json").write_text(json.dumps({"weight_map": shards}))
    assert_same_head(SpikedQDAHead.load(tmp_path), head, X, 0)


def test_a_header_whose_length_begins_like_a_zip_file(tmp_path):
    head = fitted()
    head.save(tmp_path / "head.safetensors")
    data = (tmp_path / "head.safetensors").read_bytes()
    end = 8 + int.from_bytes(data[:8], "little")
    header = data[8:end].ljust(int.from_bytes(b"PK", "little"))
    (tmp_path / "other.safetensors").write_bytes(b"PK" + bytes(6) + header + data[end:])
    assert_same_head(SpikedQDAHead.load(tmp_path / "other.safetensors"), head, X, 0)


def test_saving_again_keeps_a_private_file_private(tmp_path):
    path = tmp_path / "head.safetensors"
    path.touch(0o600)
    fitted().save(path)
    assert path.stat().st_mode & 0o777 == 0o600

"""Features from several layers, against hooks placed by hand."""

import copy
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import onnxruntime
import pytest
import timm
import torch
import torch.nn.functional as F
import transformers
from torch import nn
from torchvision.models import get_model

from torchspikeqda import MultiLayerFeatures, SpikedQDAHead
from torchspikeqda.lightning import RefitHead, SpikedQDAClassifier, SpikedQDAProbe

from ..modules import loader, trainer
from ..planted import assert_same_head, assert_unchanged, snapshot

IMAGES = torch.randn(12, 3, 32, 32, generator=torch.Generator().manual_seed(0))
TEXT = {"vocab_size": 50, "hidden_size": 16, "num_hidden_layers": 4, "num_attention_heads": 2}


def small_cnn():
    stages = [
        nn.Sequential(nn.Conv2d(a, b, 3, 2, 1), nn.BatchNorm2d(b), nn.ReLU())
        for a, b in ((3, 4), (4, 8), (8, 12))
    ]
    return nn.Sequential(*stages, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(12, 1000))


@pytest.mark.parametrize(
    ("make", "size", "widths"),
    [
        (lambda: get_model("resnet18"), 64, [64, 128, 256, 512]),
        (lambda: get_model("mobilenet_v3_small"), 64, [16, 24, 48, 576, 1024]),
        (lambda: get_model("swin_t"), 64, [96, 192, 384, 768]),
        (
            lambda: timm.create_model("convnext_atto"),
            160,
            [40, 80, 160, 320, 320],
        ),  # One map is 40 x 40 x 40.
        (lambda: timm.create_model("vit_tiny_patch16_224", img_size=32), 32, [192] * 5),
        (lambda: timm.create_model("resnet18", num_classes=0), 32, [64, 128, 256, 512]),
    ],
)
@torch.no_grad()
def test_layers_are_found_and_end_in_the_usual_embedding(make, size, widths):
    backbone, images, embeddings = make().eval(), torch.randn(2, 3, size, size), []
    features = MultiLayerFeatures(backbone, images[:1])
    classifier = [
        one for one in backbone.modules() if isinstance(one, nn.Linear) and one.out_features == 1000
    ]
    for layer in classifier:
        layer.register_forward_pre_hook(lambda _, inputs: embeddings.append(inputs[0]))
    parts = features(images).split(widths, 1)
    assert len(features.layers) == len(widths)
    torch.testing.assert_close(torch.stack([part.norm(dim=1) for part in parts]), torch.ones(len(widths), 2))
    torch.testing.assert_close(parts[-1], F.normalize(embeddings[0] if classifier else backbone(images)))
    torch.testing.assert_close(
        MultiLayerFeatures(backbone, images, features.layers)(images), torch.cat(parts, 1)
    )


def test_named_layers_are_pooled_in_the_order_given():
    backbone = small_cnn().eval()
    expected = [F.normalize(backbone[:end](IMAGES).mean((2, 3))) for end in (3, 1)]
    torch.testing.assert_close(
        MultiLayerFeatures(backbone, IMAGES[:1], ["2", "0"])(IMAGES), torch.cat(expected, 1)
    )


@pytest.mark.parametrize(
    "kind", ["BertModel", "BertForSequenceClassification", "GPT2Model", "GPT2LMHeadModel"]
)
@pytest.mark.parametrize("padding", [(0, 4), (3, 0)], ids=["right", "left"])
def test_padding_does_not_change_a_texts_features(kind, padding):
    model, tokens = getattr(transformers, kind), torch.randint(1, 50, (3, 5))
    short = {"input_ids": tokens, "attention_mask": torch.ones_like(tokens)}
    features = MultiLayerFeatures(model(model.config_class(**TEXT)).eval(), short)
    padded = {name: F.pad(value, padding) for name, value in short.items()}
    assert features.out_features == 16 * len(features.layers) >= 48
    torch.testing.assert_close(
        features(**padded), features(short | {"labels": tokens[:, 0], "text": "abc"}), atol=1e-4, rtol=0
    )


def test_gradients_pass_through_activation_checkpointing():
    config = transformers.BertConfig(**TEXT, hidden_dropout_prob=0, attention_probs_dropout_prob=0)
    backbone = transformers.BertModel(config)
    batch = {"input_ids": torch.randint(50, (2, 5)), "attention_mask": torch.ones(2, 5)}
    gradients = []
    features = MultiLayerFeatures(backbone, batch)
    for _ in range(2):
        gradients += torch.autograd.grad(
            features(batch)[:, ::3].sum(), backbone.embeddings.word_embeddings.weight
        )
        backbone.gradient_checkpointing_enable({"use_reentrant": False})
    assert gradients[0].any()
    torch.testing.assert_close(*gradients)


def test_the_backbone_is_left_as_it_was():
    backbone = small_cnn()
    backbone[1].eval()
    before, modes = snapshot(backbone), [one.training for one in backbone.modules()]
    features = MultiLayerFeatures(backbone, IMAGES)
    assert [one.training for one in backbone.modules()] == modes
    features.eval()(IMAGES)
    with pytest.raises(RuntimeError, match="channels"):
        features(IMAGES[:, :2])
    assert_unchanged(backbone, before)
    assert not any(one._forward_hooks or one._forward_pre_hooks for one in backbone.modules())


@torch.no_grad()
def test_no_feature_map_outlives_its_pooling():
    backbone, maps, alive = small_cnn().eval(), [], []
    features = MultiLayerFeatures(backbone, IMAGES)
    backbone[0].register_forward_hook(lambda _, __, output: maps.append(weakref.ref(output)))
    backbone[5].register_forward_hook(lambda *_: alive.append(maps[0]() is not None))
    features(IMAGES)
    assert alive == [False]


def test_threads_get_their_own_features():
    features = MultiLayerFeatures(small_cnn().eval(), IMAGES)
    with ThreadPoolExecutor(4) as executor:
        results = list(executor.map(features, IMAGES.split(1) * 20))
    torch.testing.assert_close(torch.cat(results), features(IMAGES).repeat(20, 1))


@torch.no_grad()
@pytest.mark.parametrize("text", [False, True])
def test_copies_compiles_and_exports(tmp_path, text):
    tokens = {
        "input_ids": torch.randint(50, (3, 5)),
        "attention_mask": torch.tensor([[1] * 5, [1, 1, 1, 0, 0], [0, 1, 1, 1, 1]]),
    }
    backbone, x = (
        (transformers.BertModel(transformers.BertConfig(**TEXT)), tokens) if text else (small_cnn(), IMAGES)
    )
    features, fresh = (MultiLayerFeatures(one.eval(), x) for one in (backbone, copy.deepcopy(backbone)))
    fresh.load_state_dict(features.state_dict())
    strict = {"strict": False} if torch.__version__ < "2.9" else {}
    torch.compiler.reset()
    compiled = torch.compile(features, fullgraph=not (text and strict), backend="aot_eager")
    for other in (
        fresh,
        pickle.loads(pickle.dumps(features)),
        compiled,
        torch.export.export(features, (x,), **strict).module(),
    ):
        torch.testing.assert_close(other(x), features(x))
    torch.onnx.export(features, (x, {}) if strict else (x,), str(tmp_path / "features.onnx"))
    session = onnxruntime.InferenceSession(tmp_path / "features.onnx")
    arrays = tokens.values() if text else [x]
    (result,) = session.run(
        None, {one.name: array.numpy() for one, array in zip(session.get_inputs(), arrays, strict=True)}
    )
    torch.testing.assert_close(torch.tensor(result), features(x), atol=1e-4, rtol=0)


def test_in_a_loader_the_classifier_and_both_callbacks():
    features, y = MultiLayerFeatures(small_cnn().eval(), IMAGES), torch.arange(12) % 2
    heads, batches = [SpikedQDAHead(features.out_features, 2) for _ in range(4)], loader(IMAGES, y)
    heads[0].fit_loader(batches, nn.Sequential(features, heads[0]), progress=False)
    trainer(callbacks=[RefitHead(), SpikedQDAProbe(heads[1], batches, batches)]).fit(
        SpikedQDAClassifier(features, heads[2]), batches
    )
    for head in heads[:3]:
        assert_same_head(head, heads[3].fit(features(IMAGES), y), features(IMAGES), 1e-3)


class Awkward(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = nn.Conv2d(3, 4, 1)
        self.shared = nn.ReLU()
        self.unused = nn.ReLU()
        self.counter = nn.Identity()

    def forward(self, x):
        return self.shared(self.stem(self.shared(x))) * self.counter(2)


@pytest.mark.parametrize(
    ("backbone", "layers", "message"),
    [
        (Awkward(), ["stme"], "no layer 'stme'; the nearest are 'stem'"),
        (Awkward(), ["unused"], "'unused' never runs"),
        (Awkward(), ["shared"], "'shared' runs 2 times"),
        (Awkward(), ["counter"], "'counter' gives no tensor"),
        (Awkward(), [], "distinct names"),
        (nn.Flatten(), None, "No layers can be found.*layers="),
    ],
)
def test_a_layer_that_cannot_be_used_is_named(backbone, layers, message):
    with pytest.raises(ValueError, match=message):
        MultiLayerFeatures(backbone, IMAGES, layers)

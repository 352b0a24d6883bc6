"""Each pooling against its formula."""

import onnxruntime
import pytest
import timm
import torch
import torch.nn.functional as F
import torchvision
import transformers
from torch import nn

from torchspikeqda import MultiLayerFeatures

from .test_families import AUDIO, TEXT, close, holds, padded, sounds, tokens

OF_MAPS = ["mean", "center", "max", "std"]
OF_SEQUENCES = [*OF_MAPS, "first", "last"]


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def output_of(backbone, name, batch):
    seen = []
    with backbone.get_submodule(name).register_forward_hook(lambda _, __, output: seen.append(output)):
        backbone(**batch) if isinstance(batch, dict) else backbone(batch)
    return seen[0][0] if isinstance(seen[0], tuple) else seen[0]


def joined(*blocks):
    return torch.cat([F.normalize(block) for block in blocks], 1)


def small_vit(depth=4, **options):
    return timm.create_model(
        "vit_tiny_patch16_224", patch_size=8, embed_dim=12, depth=depth, **options
    ).eval()


@pytest.mark.parametrize(
    ("name", "layer", "axes"), [("resnet18", "layer2", (0, 1, 2, 3)), ("swin_t", "features.3", (0, 3, 1, 2))]
)
def test_a_map_in_either_layout_at_another_size(name, layer, axes):
    backbone = torchvision.models.get_model(name).eval()
    images = torch.randn(2, 3, 64, 128)
    features = MultiLayerFeatures(backbone, torch.randn(1, 3, 96, 96), [layer], pooling=OF_MAPS)
    maps = output_of(backbone, layer, images).permute(axes)
    center = maps[:, :, 2:6, 4:12]
    close(
        features(images), joined(maps.mean((2, 3)), center.mean((2, 3)), maps.amax((2, 3)), maps.std((2, 3)))
    )
    assert features.blocks == (maps.shape[1],) * 4


def test_a_volume():
    backbone = nn.Sequential(nn.Conv3d(1, 5, 1), nn.ReLU(), nn.Conv3d(5, 6, 1))
    x = torch.randn(2, 1, 4, 8, 12)
    features = MultiLayerFeatures(backbone, x, ["0"], pooling=["center", "max"])
    volume = backbone[0](x)
    close(features(x), joined(volume[:, :, 1:3, 2:6, 3:9].mean((2, 3, 4)), volume.amax((2, 3, 4))))


@pytest.mark.parametrize(
    ("options", "extra"), [({"reg_tokens": 4}, 5), ({"class_token": False, "global_pool": "avg"}, 0)]
)
def test_patches_go_back_on_their_grid_at_another_size(options, extra):
    backbone = small_vit(img_size=48, dynamic_img_size=True, **options)
    images = torch.randn(2, 3, 32, 64)
    features = MultiLayerFeatures(backbone, torch.randn(1, 3, 48, 48), pooling=["mean", "center"])
    patches = output_of(backbone, "blocks.1", images)[:, extra:].unflatten(1, (4, 8))
    assert holds(features(images), patches[:, 1:3, 2:6].mean((1, 2)))


@pytest.mark.parametrize("pooling", [["mean", "center"], ["center", "mean"], "max"])
def test_the_usual_embedding_stays_in_the_last_columns(pooling):
    backbone = timm.create_model("resnet18", num_classes=0).eval()
    images = torch.randn(2, 3, 64, 64)
    close(
        MultiLayerFeatures(backbone, images, pooling=pooling)(images)[:, -512:], F.normalize(backbone(images))
    )


@pytest.mark.parametrize("sides", [(0, 5), (5, 0)])
def test_a_masked_sequence(sides):
    backbone = transformers.GPT2Model(transformers.GPT2Config(**TEXT)).eval()
    batch = tokens(length=8)
    features = MultiLayerFeatures(backbone, tokens(1, 5), ["h.1"], pooling=OF_SEQUENCES)
    x = output_of(backbone, "h.1", batch)
    close(
        features(padded(batch, sides)),
        joined(x.mean(1), x[:, 2:6].mean(1), x.amax(1), x.std(1), x[:, 0], x[:, -1]),
    )


def test_a_mask_that_convolutions_shorten():
    config = transformers.Wav2Vec2Config(**AUDIO, feat_extract_norm="layer", do_stable_layer_norm=True)
    batch = sounds()
    features = MultiLayerFeatures(transformers.Wav2Vec2Model(config).eval(), batch, pooling=OF_SEQUENCES)
    close(features(padded(batch, (0, 3333))), features(batch))


@pytest.mark.parametrize("kind", ["maps", "patches", "text"])
def test_through_compile_export_and_onnx(tmp_path, kind):
    x = torch.randn(3, 3, 32, 32)
    if kind == "maps":
        stages = [nn.Sequential(nn.Conv2d(a, b, 3, 2, 1), nn.ReLU()) for a, b in ((3, 4), (4, 8), (8, 12))]
        features = MultiLayerFeatures(nn.Sequential(*stages), x, pooling=OF_MAPS)
    elif kind == "patches":
        features = MultiLayerFeatures(small_vit(depth=2, img_size=32), x, pooling=OF_SEQUENCES)
    else:
        x = padded(tokens())
        backbone = transformers.BertModel(transformers.BertConfig(**TEXT | {"num_hidden_layers": 2}))
        features = MultiLayerFeatures(backbone, x, pooling=OF_SEQUENCES)
    expected = features.eval()(x)
    is_old = torch.__version__ < "2.9"
    torch.compiler.reset()
    close(torch.compile(features, fullgraph=not is_old, backend="aot_eager")(x), expected)
    close(torch.export.export(features, (x,), strict=False).module()(x), expected)
    torch.onnx.export(features, (x, {}) if is_old else (x,), str(tmp_path / "features.onnx"))
    session = onnxruntime.InferenceSession(tmp_path / "features.onnx")
    arrays = x.values() if kind == "text" else [x]
    feed = {one.name: array.numpy() for one, array in zip(session.get_inputs(), arrays, strict=True)}
    close(torch.tensor(session.run(None, feed)[0]), expected)


@pytest.mark.parametrize(
    ("pooling", "message"),
    [
        ("centre", "one or several of.*center"),
        ([], "one or several"),
        (["max", "max"], "one or several"),
        ("first", "'first' makes no sense for the layer 'layer1'"),
    ],
)
def test_a_pooling_that_makes_no_sense_is_refused_by_name(pooling, message):
    with pytest.raises(ValueError, match=message):
        MultiLayerFeatures(torchvision.models.resnet18(), torch.randn(1, 3, 64, 64), pooling=pooling)


def test_vectors_cannot_be_pooled():
    backbone = nn.Sequential(nn.Linear(8, 9), nn.ReLU(), nn.Linear(9, 10), nn.ReLU())
    with pytest.raises(ValueError, match="needs a layer with positions"):
        MultiLayerFeatures(backbone, torch.randn(2, 8), pooling=["mean", "center"])

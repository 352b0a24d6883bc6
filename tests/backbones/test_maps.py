"""Maps from several layers and heat maps, against their formulas and against planted subjects."""

import onnxruntime
import pytest
import timm
import torch
import torch.nn.functional as F
import transformers as T
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.models import resnet18

from torchspikeqda import (
    MultiLayerFeatures,
    MultiLayerMaps,
    SpikedQDAHead,
    SpikedQDAHead2d,
    evaluate,
    heat_maps,
)
from torchspikeqda.lightning import SpikedQDAClassifier

from ..modules import trainer
from .test_families import BLOCKS, TEXT, close, tokens
from .test_odd_backbones import stages
from .test_pooling import output_of, small_vit


def resized(layer, size):
    return F.normalize(F.interpolate(layer, size, mode="bilinear"))


@pytest.mark.parametrize("with_gradients", [False, True])
def test_a_cnn_at_another_size(with_gradients):
    backbone, images = resnet18().eval(), torch.randn(2, 3, 50, 96)
    maps = MultiLayerMaps(backbone, torch.randn(1, 3, 64, 64))
    with torch.set_grad_enabled(with_gradients):
        found = maps(images)
    close(found, torch.cat([resized(output_of(backbone, f"layer{n}", images), (13, 24)) for n in "1234"], 1))
    assert found.requires_grad == with_gradients


def test_a_finer_layer_is_averaged():
    backbone, images = stages(), torch.randn(2, 3, 32, 32)
    close(
        MultiLayerMaps(backbone, images, ["0"], stride=8)(images),
        F.normalize(F.avg_pool2d(backbone[0](images), 4)),
    )


def test_patches_go_back_on_their_grid():
    backbone, images = small_vit(img_size=48, dynamic_img_size=True, reg_tokens=4), torch.randn(2, 3, 32, 64)
    patches = output_of(backbone, "blocks.1", images)[:, 5:].unflatten(1, (4, 8)).movedim(3, 1)
    close(MultiLayerMaps(backbone, torch.randn(1, 3, 48, 48))(images)[:, 12:24], resized(patches, (8, 16)))


@pytest.mark.parametrize(
    "build",
    [
        lambda: timm.create_model("convnext_atto"),
        lambda: T.Dinov2Model(T.Dinov2Config(**BLOCKS, patch_size=8)),
        lambda: T.SwinModel(
            T.SwinConfig(embed_dim=16, depths=[1, 1, 2, 1], num_heads=[1] * 4, window_size=2)
        ),
    ],
)
@torch.no_grad()
def test_a_change_shows_where_it_was_made(build):
    maps = MultiLayerMaps(build().eval(), torch.randn(1, 3, 128, 128))
    images = torch.randn(1, 3, 128, 192).repeat(2, 1, 1, 1)
    images[1, :, 16:48, 128:176] += 4 * torch.randn(3, 32, 48)
    row, column = divmod(int(maps(images).diff(dim=0).norm(dim=1).argmax()), 48)
    assert 2 <= row < 14
    assert 30 <= column < 46


def test_what_has_no_positions_is_refused_by_name():
    with pytest.raises(ValueError, match="BertModel has no layer"):
        MultiLayerMaps(T.BertModel(T.BertConfig(**TEXT)), tokens())
    with pytest.raises(ValueError, match="'fc' has no positions"):
        MultiLayerMaps(resnet18(), torch.randn(1, 3, 32, 32), ["layer1", "fc"])
    with pytest.raises(ValueError, match="stride"):
        MultiLayerMaps(resnet18(), torch.randn(1, 3, 32, 32), stride=0)
    with pytest.raises(ValueError, match="MultiLayerMaps"):
        SpikedQDAHead2d(6, 2).fit(torch.randn(4, 6), torch.zeros(4, 8, 8))


def test_through_lightning_compile_and_export(tmp_path):
    masks = torch.randint(2, (12, 2, 2)).repeat_interleave(16, 1).repeat_interleave(16, 2)
    images = torch.randn(12, 3, 32, 32) + 3 * masks[:, None]
    maps = MultiLayerMaps(stages(), images)
    head = SpikedQDAHead2d(maps.out_features, 2, blocks=maps.blocks, priors="tempered")
    trainer(max_epochs=1).fit(SpikedQDAClassifier(maps, head), DataLoader(TensorDataset(images, masks), 4))
    assert evaluate(head, maps(images), masks).iou.min() > 0.8
    model = nn.Sequential(maps, head).eval()
    torch.compiler.reset()
    for other in (
        torch.compile(model, fullgraph=torch.__version__ >= "2.9", backend="aot_eager"),
        torch.export.export(model, (images,), strict=False).module(),
    ):
        close(other(images).softmax(1), model(images).softmax(1))
    if torch.__version__ >= "2.9":
        torch.onnx.export(
            model, (images,), tmp_path / "m.onnx", input_names=["x"], dynamic_shapes=[{2: "h", 3: "w"}]
        )
        wide = torch.randn(12, 3, 24, 56)
        (found,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"x": wide.numpy()})
        torch.testing.assert_close(torch.tensor(found).softmax(1), model(wide).softmax(1), atol=5e-3, rtol=0)


def planted(count):
    """Noise with a red or a green square, and the squares' top left corners."""
    images, y, corners = (
        torch.randn(count, 3, 32, 48) / 3,
        torch.arange(count) % 2,
        8 * torch.randint(4, (count, 2)),
    )
    for image, label, (top, left) in zip(images, y, corners.tolist(), strict=True):
        image[label, top : top + 8, left : left + 8] += 3
    return images, y, corners


def wide_stages():
    """With only a few random channels, one of the colors can look like the background."""
    widths = ((3, 32), (32, 48), (48, 64))
    return nn.Sequential(*(nn.Sequential(nn.Conv2d(a, b, 3, 2, 1), nn.ReLU()) for a, b in widths))


@pytest.mark.parametrize("build", [wide_stages, lambda: small_vit(img_size=(32, 48))])
@torch.inference_mode()
def test_the_heat_lies_on_the_subject(build):
    images, y, corners = planted(80)
    features = MultiLayerFeatures(build(), images)
    head = SpikedQDAHead(features.out_features, 2, class_names=["red", "green"], blocks=features.blocks)
    heat = heat_maps(features, head.fit(features(images), y), images)
    offsets = torch.stack(torch.unravel_index(heat.flatten(1).argmax(1), (32, 48)), 1) - corners
    assert ((offsets >= -4) & (offsets < 12)).all(1).float().mean() > 0.8
    close(heat_maps(features, head, images[:2], ["green", "red"]), -heat[:2])


def test_the_heat_is_the_gradient_times_the_deviation():
    images, y, _ = planted(20)
    backbone = nn.Sequential(nn.Conv2d(3, 5, 1), nn.ReLU())
    features = MultiLayerFeatures(backbone, images, ["1"])
    head = SpikedQDAHead(5, 2).fit(features(images), y)
    layer = backbone(images).detach().requires_grad_()
    logits = head(F.normalize(layer.mean((2, 3))))
    (gradient,) = torch.autograd.grad((logits[:, 1] - logits.mean(1)).sum(), layer)
    close(
        heat_maps(features, head, images, 1), (gradient * (layer - layer.mean((2, 3), keepdim=True))).sum(1)
    )
    assert backbone[0].weight.grad is None
    with pytest.raises(ValueError, match="labels"):
        heat_maps(features, head, images, 2)
    with pytest.raises(TypeError, match="MultiLayerFeatures"):
        heat_maps(backbone, head, images)


@pytest.mark.parametrize("size", [(79, 79), (64, 95), (70, 64)])
def test_maps_and_heat_line_up_where_the_patches_leave_a_margin(size):
    """Patches of 16 pixels cover only a part of the picture. A square fills the one around (40, 40)."""
    layers = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
    backbone = T.Dinov2Model(T.Dinov2Config(**layers, patch_size=16)).eval()
    plain = torch.randn(20, 3, *size)
    marked = plain.clone()
    marked[:, :, 32:48, 32:48] += 4
    maps = MultiLayerMaps(backbone, plain[:1], stride=1)
    features = MultiLayerFeatures(backbone, plain[:1])
    with torch.no_grad():
        change = (maps(marked) - maps(plain)).norm(dim=1)
        x = features(torch.cat([plain[:10], marked[10:]]))
    heat = heat_maps(features, SpikedQDAHead(x.shape[1], 2).fit(x, torch.arange(20) // 10), marked[10:], 1)
    for found in (change, heat):
        assert found.shape[1:] == size
        peak = (found.mean(0) > 0.6 * found.mean(0).max()).nonzero().float().mean(0)
        assert peak.tolist() == pytest.approx([39.5, 39.5], abs=2.5)  # Stretched, it would lie at 43 to 49.

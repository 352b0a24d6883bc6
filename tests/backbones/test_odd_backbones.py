"""Backbones that people write themselves, masks under other names, and features rebuilt elsewhere."""

import pytest
import torch
import torch.nn.functional as F
import transformers as T
from torch import nn
from torchvision.models import resnet18

from torchspikeqda import MultiLayerFeatures

from ..toys import warnings_of
from .test_families import BLOCKS, close, holds, padded, tokens

IMAGES = torch.randn(4, 3, 32, 32, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def stages(kernel=3):
    widths = ((3, 4), (4, 8), (8, 12))
    return nn.Sequential(
        *(nn.Sequential(nn.Conv2d(a, b, kernel, 2, kernel // 2), nn.ReLU()) for a, b in widths)
    )


def test_a_backbone_that_needs_two_samples():
    norm = nn.BatchNorm1d(12, track_running_stats=False)
    backbone = nn.Sequential(stages(), nn.AdaptiveAvgPool2d(1), nn.Flatten(), norm).eval()
    assert holds(
        MultiLayerFeatures(backbone, IMAGES, ["0.0", "0.1"])(IMAGES), backbone[0][0](IMAGES).mean((2, 3))
    )
    with pytest.warns(UserWarning, match="statistics of a batch"):
        assert holds(MultiLayerFeatures(backbone, IMAGES)(IMAGES), backbone(IMAGES))


@pytest.mark.parametrize("last", [nn.Identity(), F.normalize])
def test_a_bare_squeeze_keeps_the_embedding(last):
    class Squeezing(nn.Module):
        def __init__(self):
            super().__init__()
            self.body = nn.Sequential(stages(), nn.AdaptiveAvgPool2d(1))
            self.projection = nn.Sequential(nn.Linear(12, 16), nn.Tanh())

        def forward(self, x):
            return last(self.projection(self.body(x).squeeze()))

    backbone = Squeezing().eval()
    features = MultiLayerFeatures(backbone, IMAGES)
    close(features(IMAGES)[:, -16:], F.normalize(backbone(IMAGES)))
    if last is not F.normalize:
        close(features(IMAGES[:1]), features(IMAGES)[:1])


@pytest.mark.parametrize("build", [resnet18, stages])
def test_an_image_without_a_batch_axis(build):
    backbone = build().eval()
    with pytest.raises(ValueError, match=r"\[None\]"):
        MultiLayerFeatures(backbone, IMAGES)(IMAGES[0])
    with pytest.raises(ValueError, match=r"\[None\]"):
        MultiLayerFeatures(backbone, IMAGES[0])


def test_a_state_dict_of_other_features_names_their_recipe():
    saved = nn.Sequential(MultiLayerFeatures(stages(), IMAGES, pooling=["mean", "center"])).state_dict()

    def said(**options):
        return warnings_of(
            lambda: nn.Sequential(MultiLayerFeatures(stages(), IMAGES, **options)).load_state_dict(saved)
        )

    assert said(pooling=["mean", "center"]) == []
    for options in (
        {"pooling": ["center", "mean"]},
        {"layers": ["1", "0", "2"], "pooling": ["mean", "center"]},
    ):
        (text,) = said(**options)
        assert "layers=['0', '1', '2'], pooling=['mean', 'center']" in text


def test_swins_centers_at_another_size():
    config = T.SwinConfig(image_size=64, embed_dim=16, depths=[1, 1, 2, 1], num_heads=[1] * 4, window_size=2)
    backbone = T.SwinModel(config).eval()
    features = MultiLayerFeatures(backbone, torch.randn(1, 3, 64, 64), pooling=["mean", "center"])
    images = torch.randn(2, 3, 128, 256)
    patches = backbone(images).last_hidden_state.unflatten(1, (4, 8))
    assert holds(features(images), patches[:, 1:3, 2:6].mean((1, 2)))


@pytest.mark.skipif(not hasattr(T, "Siglip2VisionModel"), reason="old transformers")
def test_a_mask_of_patches_under_another_name():
    backbone = T.Siglip2VisionModel(T.Siglip2VisionConfig(**BLOCKS, patch_size=2, num_patches=16)).eval()

    def batch(padding):
        patches = torch.randn(2, 12, 12, generator=torch.Generator().manual_seed(0))
        return {
            "pixel_values": F.pad(patches, (0, 0, 0, padding)),
            "pixel_attention_mask": F.pad(torch.ones(2, 12).int(), (0, padding)),
            "spatial_shapes": torch.tensor([[3, 4]] * 2),
        }

    features = MultiLayerFeatures(backbone, batch(4))
    close(features(batch(9)), features(batch(0)))


class Masked(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = stages(kernel=1)

    def forward(self, pixel_values, pixel_mask=None, padding_mask=None):
        return self.body(pixel_values)


def test_a_mask_of_pixels():
    plain = {"pixel_values": IMAGES, "pixel_mask": torch.ones(4, 32, 32).long()}
    features = MultiLayerFeatures(Masked(), plain, pooling=["mean", "center", "max", "std"])
    larger = {name: F.pad(value, (0, 32, 0, 16)) for name, value in plain.items()}
    close(features(larger), features({"pixel_values": IMAGES}))


def test_a_mask_that_is_not_read_is_named():
    with pytest.warns(UserWarning, match="padding_mask"):
        MultiLayerFeatures(Masked(), {"pixel_values": IMAGES, "padding_mask": torch.ones(4, 32, 32)})


def test_padded_text_beside_shuffled_patches():
    backbone = T.ViltModel(T.ViltConfig(**BLOCKS, vocab_size=60, image_size=32, patch_size=8)).eval()
    batch = tokens(4) | {"pixel_values": IMAGES}
    found = []
    assert warnings_of(lambda: found.append(MultiLayerFeatures(backbone, batch))) == []
    close(found[0](padded(batch)), found[0](batch))


def test_sparse_inputs():
    backbone = nn.Sequential(nn.Linear(8, 9), nn.ReLU(), nn.Linear(9, 10), nn.ReLU())
    x = torch.randn(5, 8).relu()
    close(MultiLayerFeatures(backbone, x.to_sparse())(x.to_sparse()), MultiLayerFeatures(backbone, x)(x))

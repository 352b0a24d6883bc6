"""Each family of backbones fits, saves and loads, and gets the pixels that its processor would give it."""

import json
from pathlib import Path

import pytest
import timm
import torch
import transformers as T

from torchspikeqda.vision import ImageClassifier

from .. import expect
from .pictures import probabilities, scene, tiny_backbone, without_cross_validation

pytestmark = [expect.at_chance, expect.copies, expect.no_preprocessor, expect.small_classes]

LAYERS = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 32}
IMAGE = LAYERS | {"image_size": 32, "patch_size": 8, "initializer_range": 0.1}
TOWERS = {"text_config": LAYERS | {"vocab_size": 99}, "vision_config": IMAGE}
PICTURES = list(map(scene, range(12)))

FAMILIES = {
    "ViT": lambda: T.ViTForImageClassification(T.ViTConfig(**IMAGE)),
    "DINOv2": lambda: T.Dinov2Model(T.Dinov2Config(**IMAGE, use_swiglu_ffn=True)),
    "DINOv3": lambda: T.DINOv3ViTModel(T.DINOv3ViTConfig(**IMAGE, num_register_tokens=2)),
    "MAE": lambda: T.ViTMAEForPreTraining(T.ViTMAEConfig(**IMAGE, decoder_num_hidden_layers=1)),
    "CLIP": lambda: T.CLIPModel(T.CLIPConfig(**TOWERS)),
    "SigLIP": lambda: T.SiglipModel(T.SiglipConfig(**TOWERS)),
    "BLIP": lambda: T.BlipForConditionalGeneration(T.BlipConfig(**TOWERS)),
    "Swin": lambda: T.SwinModel(T.SwinConfig(embed_dim=8, depths=[1] * 4, num_heads=[1] * 4)),
    "ViT of timm": lambda: timm.create_model("test_vit", img_size=32),
}


def fit(backbone, **options):
    with without_cross_validation():
        return ImageClassifier.from_files(PICTURES, [0, 1, 2] * 4, backbone=backbone, device="cpu", **options)


@pytest.mark.parametrize("name", FAMILIES)
@expect.other_size
def test_a_family_at_the_default_size(name):
    if name == "DINOv3" and not hasattr(T, "DINOv3ViTModel"):
        pytest.skip("This version of transformers has no DINOv3.")
    model = fit(FAMILIES[name]())
    model.save("model.safetensors")
    found = probabilities(ImageClassifier.load("model.safetensors", device="cpu"), PICTURES[:2])
    torch.testing.assert_close(found, probabilities(model, PICTURES)[:2], atol=1e-3, rtol=0)


def mobilevit():
    sizes = {"hidden_sizes": [8] * 3, "neck_hidden_sizes": [8] * 7, "num_attention_heads": 2}
    return T.MobileViTModel(T.MobileViTConfig(image_size=64, **sizes))


@pytest.mark.parametrize("file", ["preprocessor_config.json", "processor_config.json"])
@pytest.mark.parametrize(
    ("family", "processor", "settings"),
    [
        (mobilevit, "MobileViTImageProcessor", {"do_center_crop": False}),
        (FAMILIES["ViT"], "ViTImageProcessor", {"do_rescale": False, "do_normalize": False}),
        (FAMILIES["ViT"], "ViTImageProcessor", {"rescale_factor": 1 / 127.5, "image_mean": [1, 0.9, 0.8]}),
        (FAMILIES["CLIP"], "CLIPImageProcessor", {"do_center_crop": False}),
    ],
)
def test_the_pixels_are_the_processors(family, processor, settings, file):
    processor = getattr(T, processor)(do_resize=False, **settings)
    family().save_pretrained("mine")
    saved = json.loads(processor.to_json_string())
    Path("mine", file).write_text(json.dumps(saved if "pre" in file else {"image_processor": saved}))
    fit("./mine", image_size=64).save("model.safetensors")
    model = ImageClassifier.load("model.safetensors", device="cpu")
    given = []
    first = next(module for module in model.modules() if isinstance(module, torch.nn.Conv2d))
    first.register_forward_pre_hook(lambda _, inputs: given.append(inputs[0]))
    model.predict(PICTURES[0])
    expected = processor(PICTURES[0], return_tensors="pt").pixel_values.float()
    torch.testing.assert_close(given[0], expected, atol=1e-3, rtol=0)


def test_a_path_means_a_folder_although_timm_knows_its_name(monkeypatch):
    monkeypatch.setattr(timm, "create_model", timm.models.create_model)
    timm.models.save_for_hf(timm.create_model("test_resnet"), "resnet18", safe_serialization=True)
    assert (
        fit(Path("resnet18"), image_size=32).features.blocks
        == fit(tiny_backbone(), image_size=32).features.blocks
    )

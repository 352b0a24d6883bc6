"""Try MultiLayerFeatures on a small member of each family of timm, torchvision and transformers.

The weights are random and the example is one sample. A family is "right" if its features keep every
invariant, "warned" or "refused" if the constructor says that it cannot vouch for them, and "WRONG" otherwise.
"""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import timm
import torch
import torch.nn.functional as F
import torchvision
import transformers
from torch import Tensor, nn

from torchspikeqda import MultiLayerFeatures

from .common import argument_parser

TIMM = """
beit_base_patch16_224 botnet26t_256 caformer_s18 cait_xxs24_224 coat_lite_tiny coatnet_nano_rw_224
convit_tiny convmixer_1024_20_ks9_p14 convnext_atto crossvit_tiny_240 cs3darknet_s davit_tiny
deit_tiny_distilled_patch16_224 densenet121 dla34 dpn68 edgenext_xx_small efficientformer_l1
efficientformerv2_s0 efficientnet_b0 efficientvit_b0 efficientvit_m0 ese_vovnet19b_dw eva02_tiny_patch14_224
fasternet_t0 fastvit_t8 focalnet_tiny_srf gcvit_xxtiny ghostnet_050 halonet26t hardcorenas_a hgnetv2_b0
hiera_tiny_224 hrnet_w18_small inception_next_atto inception_v3 lambda_resnet26t legacy_xception levit_128s
mambaout_femto maxvit_pico_rw_256 mixer_s32_224 mobilenetv3_small_050 mobilenetv4_conv_small mobileone_s0
mobilevit_xxs mobilevitv2_050 mvitv2_tiny naflexvit_base_patch16_gap nest_tiny nextvit_small nf_regnet_b0
pit_ti_224 poolformer_s12 pvt_v2_b0 rdnet_tiny regnety_002 repghostnet_050 repvit_m0_9 res2net50_26w_4s
resmlp_12_224 resnest14d resnet18 resnetv2_18 rexnet_100 sam2_hiera_tiny selecsls42 sequencer2d_s shvit_s1
skresnet18 starnet_s050 swiftformer_xs swin_tiny_patch4_window7_224 swinv2_cr_tiny_224
swinv2_tiny_window8_256 tiny_vit_5m_224 tnt_s_patch16_224 tresnet_m twins_svt_small vgg11 visformer_tiny
vit_relpos_small_patch16_224 vit_tiny_patch16_224 vit_tiny_r_s16_p8_224 vitamin_small_224 volo_d1_224
xcit_nano_12_p16_224
"""
TORCHVISION = """
alexnet convnext_tiny densenet121 efficientnet_b0 googlenet maxvit_t mnasnet0_5 mobilenet_v2
mobilenet_v3_small regnet_y_400mf resnet18 shufflenet_v2_x0_5 squeezenet1_1 swin_t swin_v2_t vit_b_32
"""
VIDEO = "mc3_18 r3d_18 swin3d_t"
TEXT = """
albert bart bert big_bird bloom canine clip_text_model convbert deberta deberta-v2 distilbert electra ernie
esm falcon fnet funnel gemma2 gpt2 gpt_neox gptj layoutlm led llama longformer longt5 m2m_100 mamba
megatron-bert mistral mixtral mobilebert modernbert mpnet mt5 nystromformer olmo opt pegasus phi qwen3
rembert roberta roformer rwkv squeezebert t5 xlm xlnet
"""
IMAGES = """
beit bit clip_vision_model convnext convnextv2 cvt deit dinov2 dinov2_with_registers focalnet ijepa levit
mobilenet_v2 mobilevit poolformer pvt regnet resnet segformer siglip_vision_model swin swinv2 vit vit_mae
vit_msn yolos
"""
AUDIO = "data2vec-audio hubert sew unispeech wav2vec2 wav2vec2-conformer wavlm"
SMALL = {
    32: "hidden_size d_model n_embd emb_dim dim embedding_size input_embedding_size pooler_hidden_size "
    "attention_hidden_size",
    48: "intermediate_size d_ff d_inner ffn_dim hidden_dim encoder_ffn_dim decoder_ffn_dim",
    8: "head_dim d_kv d_head rotary_dim",
    4: "num_hidden_layers num_attention_heads num_key_value_heads num_layers num_heads encoder_layers "
    "decoder_layers num_decoder_layers encoder_attention_heads decoder_attention_heads",
}
PARTS_OF_BLOCKS = re.compile(r"\d\.(\w+\.)*(attn|attention|self_attn|mlp|ffn|se)(\.|$)|attentions\.")


OWN_WARNINGS = re.compile("random in eval mode|depends on padding|in a batch than alone|layout is a guess")


class Case(NamedTuple):
    backbone: nn.Module
    batch: Any  # of three samples


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--only", default="", help="run the families whose name matches this expression")
    parser.add_argument("--pooling", nargs="+", default=["mean"])
    options = parser.parse_args()
    transformers.logging.set_verbosity_error()
    counts = Counter[str]()
    for name, build in families():
        if re.search(options.only, name):
            torch.manual_seed(0)
            outcome, details = outcome_of(build, options.pooling)
            counts[outcome] += 1
            print(f"{name:42} {outcome:8} {details}", flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.most_common()))


def families() -> Iterator[tuple[str, Callable[[], Case]]]:
    builders = [
        ("text", TEXT, text_case),
        ("audio", AUDIO, audio_case),
        ("images", IMAGES, image_case),
        ("torchvision", TORCHVISION, partial(torchvision_case, shape=(3, 224, 224))),
        ("video", VIDEO, partial(torchvision_case, shape=(3, 8, 64, 64))),
        ("timm", TIMM, timm_case),
    ]
    for kind, names, build in builders:
        for name in names.split():
            yield f"{kind}/{name}", partial(build, name)


def timm_case(name: str) -> Case:
    backbone = timm.create_model(name, num_classes=0)
    return Case(backbone, torch.randn(3, *backbone.pretrained_cfg["input_size"]))


def torchvision_case(name: str, shape: tuple[int, ...]) -> Case:
    return Case(torchvision.models.get_model(name), torch.randn(3, *shape))


def small_transformer(name: str) -> nn.Module:
    config = transformers.AutoConfig.for_model(name)
    is_hierarchical = any(hasattr(config, key) for key in ("depths", "hidden_sizes", "embed_dim"))
    for size, keys in () if is_hierarchical else SMALL.items():
        for key in keys.split():
            if isinstance(getattr(config, key, None), int):
                with suppress(AttributeError, NotImplementedError):  # Some sizes follow from others.
                    setattr(config, key, size)
    if isinstance(getattr(config, "attention_window", None), int):
        config.attention_window = 16
    if name == "esm":
        config.update({"vocab_size": 33, "pad_token_id": 1})
    if name == "funnel":
        config.architectures = ["FunnelModel"]
    return transformers.AutoModel.from_config(config)


def text_case(name: str) -> Case:
    backbone = small_transformer(name)
    tokens = torch.randint(5, 30, (3, 12))
    if name == "clip_text_model":
        tokens[:, -1] = backbone.config.eos_token_id
    return Case(backbone, {"input_ids": tokens, "attention_mask": torch.ones_like(tokens)})


def audio_case(name: str) -> Case:
    mask = torch.ones(3, 4000, dtype=torch.int64)
    return Case(small_transformer(name), {"input_values": torch.randn(3, 4000), "attention_mask": mask})


def image_case(name: str) -> Case:
    backbone = small_transformer(name)
    size = getattr(backbone.config, "image_size", 224)
    size = min(size, 224) if isinstance(size, int) and name != "mobilevit" else 256
    return Case(backbone, {"pixel_values": torch.randn(3, 3, size, size)})


@torch.no_grad()
def outcome_of(build: Callable[[], Case], pooling: list[str]) -> tuple[str, str]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        backbone, batch = build()
        try:
            features = MultiLayerFeatures(backbone.eval(), part(batch, slice(1)), pooling=pooling)
        except (TypeError, ValueError) as error:
            return "refused", str(error)[:100]
        own = list(filter(OWN_WARNINGS.search, (str(one.message) for one in caught)))
        if own:
            return "warned", own[0][:100]
        broken = broken_invariants(features, batch)
    return "WRONG" if broken else "right", " ".join(broken + features.layers)


def broken_invariants(features: MultiLayerFeatures, batch: Any) -> list[str]:
    x = features(batch)
    holds = {
        "width": x.shape == (3, features.out_features),
        "alone": is_close(features(part(batch, slice(1, 2))), x[1:2]),
        "parts of blocks": not any(map(PARTS_OF_BLOCKS.search, features.layers)),
        "channels": set(features.blocks) <= channel_counts(features.backbone),
    }
    if isinstance(batch, dict) and "attention_mask" in batch:
        length = batch["attention_mask"].shape[1]
        for side, amounts in (("right", (0, length)), ("left", (5, 0))):
            padded = {name: F.pad(value, amounts) for name, value in batch.items()}
            holds[f"{side} padding"] = is_close(features(padded), x)
    last = x[:, -features.blocks[-1] :]
    holds["embedding"] = any(is_close(last, F.normalize(one)) for one in embeddings(features.backbone, batch))
    return [f"[{name}]" for name, is_true in holds.items() if not is_true]


def channel_counts(backbone: nn.Module) -> set[int]:
    """Every width that some layer with weights takes or gives, and those that timm declares."""
    counts = {size for weight in backbone.parameters() for size in (*weight.shape[:2], *weight.shape[-1:])}
    return counts | {stage["num_chs"] for stage in getattr(backbone, "feature_info", ())}


def embeddings(backbone: nn.Module, batch: Any) -> list[Tensor]:
    """What could be called the backbone's usual embedding."""
    if isinstance(batch, dict):
        output = backbone(**batch)
        states = output["last_hidden_state"]
        found = [states.mean(1), states[:, 0]] if states.ndim == 3 else [states.mean((2, 3))]
        return found if output.get("pooler_output") is None else [*found, output["pooler_output"].flatten(1)]
    found = []
    classifiers = [one for one in backbone.modules() if isinstance(one, nn.Linear | nn.Conv2d | nn.Conv3d)]
    for classifier in classifiers:
        if len(classifier.weight) in (400, 1000):
            classifier.register_forward_pre_hook(lambda _, given: found.append(given[0]))
    output = backbone(batch)
    return [one.reshape(*one.shape[:2], -1).mean(2) for one in found or [output]]


def part(batch: Any, index: slice) -> Any:
    return {name: value[index] for name, value in batch.items()} if isinstance(batch, dict) else batch[index]


def is_close(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.allclose(first, second, atol=2e-4, rtol=0)


if __name__ == "__main__":
    main()

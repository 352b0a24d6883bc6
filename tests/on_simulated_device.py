"""Run as a program, because registering the simulated device affects the whole process."""

import warnings
from unittest.mock import patch

import lightning
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, TensorDataset

from torchspikeqda import (
    MultiLayerFeatures,
    MultiLayerMaps,
    SpikedAnomalyHead,
    SpikedQDAHead,
    SpikedQDAHead2d,
    SpikedQDAMultilabelHead,
    cross_validate,
    heat_maps,
)
from torchspikeqda.lightning import SpikedQDAClassifier, SpikedQDAProbe

from . import simulated_device
from .planted import assert_same_head, draw
from .simulated_device import DEVICE


class Simulated(CPUAccelerator):
    def setup_device(self, device):
        pass


class Lacking(TorchDispatchMode):
    """Like MPS before torch 2.14, the device has no float64, `eigh` or `qr`."""

    refusals = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if ("eigh" in str(op).split("_")[-1] or "linalg_qr" in str(op)) and args[0].device == DEVICE:
            self.refusals += 1
            raise NotImplementedError(op)
        result = op(*args, **(kwargs or {}))
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            assert (tensor.device, tensor.dtype) != (DEVICE, torch.float64), op
        return result


class Refusing(TorchDispatchMode):
    """The device raises this error for the operators of these names."""

    def __init__(self, error, *names):
        super().__init__()
        self.error = error
        self.names = names
        self.refusals = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.overloadpacket.__name__.strip("_") in self.names and args[0].device == DEVICE:
            self.refusals += 1
            raise self.error(op)
        return op(*args, **(kwargs or {}))


class Strict:
    """What real devices refuse or do badly, from torch's source.

    MPS raises a plain RuntimeError for `index_add_` on int64 before torch 2.9, and for `scatter_reduce_` to a
    minimum or maximum of integers. CUDA runs QR, and `eigh` above 32 rows, one matrix at a time. In
    torch 2.4 and 2.5, CUDA has no deterministic `cumsum` for floats.
    """

    one_at_a_time = 0

    def __enter__(self):
        # A dispatch mode would do, but it would also slow every operator on the CPU.
        self.patch = patch.object(simulated_device, "run_operator", self.run_operator)
        self.unchecked = simulated_device.run_operator
        self.patch.start()
        return self

    def __exit__(self, *error):
        self.patch.stop()

    def run_operator(self, op, *args, **kwargs):
        name = op.overloadpacket.__name__.strip("_")
        if name == "index_add" and args[0].dtype == torch.int64:
            raise RuntimeError(f"{name}: not supported for {args[0].dtype}")
        if name == "scatter_reduce" and not args[0].is_floating_point():
            raise RuntimeError(f"{name}: not supported for {args[0].dtype}")
        if name == "cumsum" and args[0].is_floating_point():
            raise RuntimeError("cumsum_cuda_kernel does not have a deterministic implementation")
        if name == "linalg_qr" or (name == "linalg_eigh" and args[0].shape[-1] > 32):
            self.one_at_a_time += args[0].shape[:-2].numel()
        return self.unchecked(op, *args, **kwargs)


def check_the_rules_bite():
    ids = torch.zeros(2, dtype=torch.int64).to(DEVICE)
    with Strict() as strict, pytest.raises(RuntimeError, match="not supported"):
        torch.linalg.eigh(torch.eye(40).repeat(3, 1, 1).to(DEVICE)), ids.index_add(0, ids, ids)
    assert strict.one_at_a_time == 3


def check_few_matrices_go_one_at_a_time():
    x, y = draw((110,) * 40, 128)
    for rule in ("blend", "plugin"):
        with Strict() as strict:
            SpikedQDAHead(128, 40, rule=rule).fit(x.to(DEVICE), y)
        assert strict.one_at_a_time <= 8, (rule, strict.one_at_a_time)


def check_weights_unlabeled_samples_and_tags():
    (x, y), weights = draw((150,) * 3, separation=5), torch.rand(450).index_fill(0, torch.tensor(0), 99)
    soft, x = (3 * torch.eye(3)[y]).softmax(1), x * torch.logspace(-2, 2, 24)
    masks = y.view(15, 5, 6).repeat_interleave(2, 1)
    fits = [
        lambda on: SpikedQDAHead(24, 3).fit(on(x), soft, sample_weight=weights.double().numpy()),
        lambda on: SpikedQDAHead(24, 3, blocks=[4, 20]).fit(on(x[:20]), y[:20], unlabeled=x[20:]),
        lambda on: SpikedQDAMultilabelHead(24, 3).fit_loader(
            [(on(x), soft > 0.5)], memory_budget=20_000, progress=False
        ),
        lambda on: SpikedQDAHead2d(24, 3).fit(
            on(x).view(15, 5, 6, 24).permute(0, 3, 1, 2), masks, sample_weight=masks + 1
        ),
    ]
    for fit in fits:
        there = fit(lambda values: values.to(DEVICE))
        assert there.bulk.device == DEVICE
        assert_same_head(fit(torch.clone), there, x[..., None, None], 5e-3)


def check_features():
    backbone = torch.nn.Sequential(*(torch.nn.Linear(6, 6) for _ in range(4))).to(DEVICE)
    assert MultiLayerFeatures(backbone, torch.randn(2, 6))(torch.randn(3, 6).to(DEVICE)).device == DEVICE


def check_layers_on_two_devices():
    class Split(torch.nn.Sequential):
        def forward(self, x):
            return self[2](self[1](self[0](x.cpu()).to(DEVICE)))

    backbone = Split(*(torch.nn.Conv2d(3, 3, 1) for _ in range(3)))
    images = torch.randn(2, 3, 8, 8)
    options = {"layers": ["0", "2"], "pooling": ["mean", "center", "max", "std"]}
    expected = MultiLayerFeatures(torch.nn.Sequential(*backbone), images, **options)(images)
    backbone[1].to(DEVICE)
    backbone[2].to(DEVICE)
    x = MultiLayerFeatures(backbone, images, **options)(images)
    assert x.device == DEVICE
    torch.testing.assert_close(x.cpu(), expected)


def check_fit(counts, features, budget=2**30, groups=None, **arguments):
    x, y = draw(counts, features)
    heads = [SpikedQDAHead(features, len(counts), **arguments) for _ in range(2)]
    for head, rows in zip(heads, (x, x.to(DEVICE)), strict=True):
        statistics = head.new_statistics(memory_budget=budget).update(rows, y.numpy(), groups)
        head.fit_statistics(head.new_statistics(memory_budget=budget).merge(statistics))
    assert {buffer.device for buffer in heads[1].buffers()} == {heads[1](x.to(DEVICE)).device} == {DEVICE}
    assert heads[1].report().classes[0].rows == counts[0]
    assert_same_head(*heads, x, 1e-3)


def check_placement():
    x, y = draw()
    assert SpikedQDAHead(24, 2).to(DEVICE).fit(x.numpy(), y).bulk.device == DEVICE
    assert SpikedQDAHead(24, 2, device="cpu").fit(x.to(DEVICE), y).bulk.device.type == "cpu"
    assert SpikedQDAHead(8, 2).fit_loader([(x, y)], torch.nn.Linear(24, 8).to(DEVICE)).bulk.device == DEVICE


def check_a_function_as_the_backbone():
    (x, y), layer = draw(), torch.nn.Linear(24, 8).to(DEVICE)
    head = SpikedQDAHead(8, 2, device=DEVICE).fit_loader([(x, y)], lambda rows: layer(rows))
    assert_same_head(head, SpikedQDAHead(8, 2).fit(layer(x.to(DEVICE)).cpu(), y), x[:, :8], 1e-3)


def check_maps_and_novelty():
    x, y = draw()
    maps, masks = x.view(10, 4, 5, 24).permute(0, 3, 1, 2), y.view(10, 4, 5).repeat_interleave(2, 1)
    here, there = (SpikedQDAHead2d(24, 2).fit(rows, masks) for rows in (maps, maps.to(DEVICE)))
    assert there.novelty(maps).device == DEVICE
    torch.testing.assert_close(there.novelty(maps).cpu(), here.novelty(maps), atol=5e-3, rtol=0)


def check_a_device_that_lacks_things():
    (x, y), layer = draw(), torch.nn.Linear(24, 8).to(DEVICE)
    with Lacking() as lacking:
        head = SpikedQDAHead(24, 2).fit(x.to(DEVICE), y.double())
        assert head.bulk.device == head.predict(x.double().numpy()).device == DEVICE
        SpikedQDAHead(24, 2, device=DEVICE).fit(x.double(), y.double())
        SpikedQDAHead(8, 2).fit_loader([(x.double(), y.double())], layer)
    assert lacking.refusals
    assert_same_head(head, SpikedQDAHead(24, 2).fit(x, y), x, 1e-3)


def check_a_solver_that_does_not_converge():
    x, y = draw()
    with Refusing(torch.linalg.LinAlgError, "linalg_eigh") as refusing:
        head = SpikedQDAHead(24, 2).fit(x.to(DEVICE), y)
    assert refusing.refusals
    assert head.bulk.device == DEVICE
    assert_same_head(head, SpikedQDAHead(24, 2).fit(x, y), x, 1e-3)


def check_the_operators_that_mps_lacks_in_torch_2_4():
    x, y = draw((300, 300))
    x[:6] *= 100
    expected = SpikedQDAHead(24, 2).new_statistics(memory_budget=20_000).update(x, y)
    with Refusing(NotImplementedError, "rshift", "irshift", "bitwise_right_shift", "scatter_reduce"):
        head = SpikedQDAHead(24, 2)
        statistics = head.new_statistics(memory_budget=20_000).update(x.to(DEVICE), y)
        head.fit_statistics(statistics)
    assert torch.equal(statistics.state_dict()["rows"].cpu(), expected.state_dict()["rows"])
    assert_same_head(head, SpikedQDAHead(24, 2).fit_statistics(expected), x, 1e-3)


def check_float64_inputs():
    class Centering(torch.nn.Linear):
        def forward(self, rows):
            return super().forward((rows - 1e9).float())

    (x, y), layer = draw(), Centering(24, 8).to(DEVICE)
    head = SpikedQDAHead(8, 2).fit_loader([(x.double() + 1e9, y)], layer)
    expected = SpikedQDAHead(8, 2).fit(layer(x.double().to(DEVICE) + 1e9), y)
    assert_same_head(head, expected, x[:, :8], 1e-3)
    plain = torch.nn.Linear(24, 8).to(DEVICE)  # It refuses float64, so its inputs are rounded.
    assert SpikedQDAHead(8, 2).fit_loader([(x.double(), y)], plain).is_fitted


def check_labels_that_stay_on_the_cpu():
    class Model(SpikedQDAClassifier):
        def transfer_batch_to_device(self, batch, device, dataloader_idx):
            return {name: [part[0].to(device), part[1]] for name, part in batch.items()}

    x, y = draw()
    loaders = {name: DataLoader(TensorDataset(x, y), batch_size=64) for name in ("one", "other")}
    model = Model(torch.nn.Identity(), SpikedQDAHead(24, 2), unpack_batch=lambda batch: batch["one"])
    strategy = SingleDeviceStrategy(DEVICE, accelerator=Simulated())
    lightning.Trainer(strategy=strategy, max_epochs=1, logger=False, enable_checkpointing=False).fit(
        model, loaders
    )
    assert_same_head(model.head, SpikedQDAHead(24, 2).fit(x, y), x, 1e-3)


def check_evaluation():
    x, y = draw((20, 20))
    here, there = (
        cross_validate(SpikedQDAHead(24, 2, blocks=[4, 20]), rows, y) for rows in (x, x.to(DEVICE))
    )
    torch.testing.assert_close(there.probabilities, here.probabilities, atol=1e-3, rtol=0)


def check_maps_and_heat():
    images = torch.randn(12, 3, 16, 16)
    backbone = torch.nn.Sequential(*[torch.nn.Conv2d(3, 3, 3, stride=2, padding=1) for _ in range(3)]).eval()
    features = MultiLayerFeatures(backbone, images[:1])
    maps = MultiLayerMaps(backbone, images[:1])
    head = SpikedQDAHead(features.out_features, 2).fit(features(images), torch.arange(12) % 2)
    here = maps(images), heat_maps(features, head, images)
    backbone.to(DEVICE)
    with torch.no_grad():
        there = maps(images.to(DEVICE)), heat_maps(features, head.to(DEVICE), images)
    for found, expected in zip(there, here, strict=True):
        assert found.device == DEVICE
        torch.testing.assert_close(found.cpu(), expected, atol=1e-3, rtol=0)


def check_trainer():
    x, y = draw()
    loader = DataLoader(TensorDataset(x, y), batch_size=64)
    model = SpikedQDAClassifier(torch.nn.Identity(), SpikedQDAHead(24, 2))
    probe = SpikedQDAProbe(SpikedQDAHead(24, 2), loader, loader)
    strategy = SingleDeviceStrategy(DEVICE, accelerator=Simulated())
    trainer = lightning.Trainer(
        strategy=strategy, max_epochs=2, callbacks=[probe], logger=False, enable_checkpointing=False
    )
    trainer.fit(model, loader, loader)
    assert probe.head.bulk.device == DEVICE
    for head in (model.head, probe.head):
        assert_same_head(head, SpikedQDAHead(24, 2).fit(x, y), x, 1e-3)


def check_anomalies():
    maps = torch.randn(30, 8, 5, 6)
    groups = torch.arange(30) // 2

    def fitted(x):
        head = SpikedAnomalyHead(8)
        return head.fit_statistics(head.new_statistics(memory_budget=20_000).update(x, groups=groups))

    expected = fitted(maps)
    new = 1.2 * torch.randn(4, 8, 5, 6)
    for mode in (Strict(), Lacking()):
        with mode:
            head = fitted(maps.to(DEVICE))
            novelty = head.novelty(new)
        assert head.prototypes.device == novelty.device == DEVICE
        torch.testing.assert_close(head(new.to(DEVICE)).cpu(), expected(new), atol=1e-3, rtol=0)
        torch.testing.assert_close(novelty.cpu(), expected.novelty(new), atol=1e-2, rtol=0)


def check_all():
    for rule in ("blend", "plugin", "fisher"):
        check_fit((60, 40), 24, rule=rule)
        check_fit(
            (60, 40), 24, 3000, rule=rule, rank=[1, 2], noise_variance=0.01, priors=[1, 2], normalize=True
        )
        check_fit((1, 1), 24, rule=rule)
    check_fit((20, 0, 1, 9), 100)
    check_fit((300, 300, 300), 24)
    check_fit((300, 300, 300), 24, 40_000, torch.arange(900) // 3)
    with (
        patch("torchspikeqda._fit.spectrum._MOST_COPIED", 0),
        patch("torchspikeqda._fit.classifiers.columns._MOST_STORED", 0),
    ):
        check_fit((300, 200), 24)
    check_placement()
    check_a_function_as_the_backbone()
    check_maps_and_novelty()
    check_anomalies()
    check_a_device_that_lacks_things()
    check_a_solver_that_does_not_converge()
    check_the_operators_that_mps_lacks_in_torch_2_4()
    check_float64_inputs()
    check_labels_that_stay_on_the_cpu()
    check_evaluation()
    check_maps_and_heat()
    check_trainer()
    check_weights_unlabeled_samples_and_tags()
    check_features()
    check_layers_on_two_devices()


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*never be predicted")
    check_the_rules_bite()
    check_few_matrices_go_one_at_a_time()
    with Strict():
        check_all()

"""The head for feature maps, against the plain head on the same positions."""

import pytest
import torch
from torch import nn

from torchspikeqda import SpikedQDAHead, SpikedQDAHead2d
from torchspikeqda.lightning import RefitHead, SpikedQDAClassifier, SpikedQDAProbe

from .. import expect
from ..modules import trainer
from ..planted import assert_same_head, assert_unchanged, snapshot
from ..toys import CLASSES, TEST_X, WIDTH, X, Y, counts, loader, new_head, warnings_of


def as_maps(rows):
    return rows.view(-1, 4, 5, rows.shape[1]).permute(0, 3, 1, 2)


def new(**options):
    return SpikedQDAHead2d(WIDTH, CLASSES, **options)


MAPS, MASKS, TEST_MAPS = as_maps(X), Y.view(-1, 4, 5), as_maps(TEST_X)


@pytest.mark.parametrize("size", [(4, 5), (32, 40), (13, 22)])
def test_equals_the_plain_head_with_a_group_for_each_map(size):
    masks = nn.functional.interpolate(MASKS[:, None].byte(), size, mode="nearest-exact")[:, 0]
    masks[0] = 255
    head = new(ignore_index=255).fit(MAPS, masks)
    plain = new_head().fit(X[20:], Y[20:], torch.arange(620) // 20)
    torch.testing.assert_close(head(TEST_MAPS), as_maps(plain(TEST_X)), atol=1e-3, rtol=0)
    torch.testing.assert_close(head.predict_proba(TEST_MAPS), head(TEST_MAPS).softmax(1))
    assert torch.equal(head.predict(TEST_MAPS), head(TEST_MAPS).argmax(1))
    torch.testing.assert_close(
        head.novelty(TEST_MAPS), plain.novelty(TEST_X).view(-1, 4, 5), atol=1e-3, rtol=0
    )
    torch.testing.assert_close(head(TEST_MAPS[0]), head(TEST_MAPS)[0])


def test_a_single_map_is_held_out_by_position_and_promises_nothing():
    head = new().fit(X.T.reshape(1, WIDTH, 20, 32), Y.view(1, 20, 32))
    torch.testing.assert_close(head(TEST_MAPS), as_maps(new_head().fit(X, Y)(TEST_X)))
    assert head.report().held_out_accuracy is None


def test_a_position_takes_its_commonest_label():
    masks = MASKS.repeat_interleave(3, 1).repeat_interleave(3, 2)
    masks[:, 1::3, 1::3], masks[:, ::3] = 0, -100
    assert_same_head(new().fit(MAPS, masks), new().fit(MAPS, MASKS), TEST_MAPS)


@pytest.mark.parametrize("clean_pass", [False, True])
def test_in_lightning(clean_pass):
    batches = loader(MAPS, MASKS.repeat_interleave(2, 1))
    model, probe = SpikedQDAClassifier(nn.Identity(), new()), SpikedQDAProbe(new(), batches, batches)
    run = trainer(max_epochs=1, callbacks=[probe, RefitHead(dataloader=batches if clean_pass else None)])
    run.fit(model, batches, batches)
    expected = new().fit(MAPS, MASKS)
    assert_same_head(model.head, expected, TEST_MAPS)
    assert_same_head(probe.head, expected, TEST_MAPS)
    right = (expected.predict(MAPS) == MASKS).double().mean().item()
    for name in ("val_accuracy", "probe_val_accuracy"):
        assert run.callback_metrics[name].item() == pytest.approx(right)


def test_a_loader_within_a_budget():
    batches, budget = list(zip(MAPS.split(5), MASKS.split(5), strict=True)), X.nbytes // 2
    statistics = new().new_statistics(memory_budget=budget).update(MAPS, MASKS)
    assert statistics.state_dict()["rows"].nbytes <= budget
    head = new().fit_loader(batches, memory_budget=budget, progress=False)
    assert counts(head) == [160] * CLASSES
    assert_same_head(head, new().fit_statistics(statistics), TEST_MAPS, 1e-3)


@torch.no_grad()
def test_compiles_and_exports_at_any_size():
    head, other = new().fit(MAPS, MASKS), torch.randn(3, WIDTH, 7, 2)
    free = [{axis: torch.export.Dim(f"axis{axis}") for axis in (0, 2, 3)}]
    exported = torch.export.export(head, (MAPS[:2].contiguous(),), dynamic_shapes=free).module()
    for copy in (exported, torch.compile(head, fullgraph=True, backend="aot_eager")):
        torch.testing.assert_close(copy(other), head(other), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("maps", "masks", "message"),
    [
        (MAPS, MASKS[:, :2], "coarser"),
        (MAPS, MASKS.where(MASKS > 0, 255), "ignore_index=255"),
        (MAPS, Y[:32], "one class index per pixel"),
        (X, Y, "use SpikedQDAHead"),
    ],
)
def test_bad_input_is_refused(maps, masks, message):
    head = new().fit(MAPS, MASKS)
    before = snapshot(head)
    with pytest.raises(ValueError, match=message):
        head.fit(maps, masks)
    assert_unchanged(head, before)


def test_the_plain_head_names_this_one():
    with pytest.raises(ValueError, match="SpikedQDAHead2d"):
        new_head().fit(MAPS, MASKS)


@expect.at_chance
def test_ignore_index_comes_back_from_a_state_dict():
    state = (
        SpikedQDAHead2d(6, 3, ignore_index=255)
        .fit(torch.randn(8, 6, 4, 4), torch.randint(3, (8, 4, 4)))
        .state_dict()
    )
    assert SpikedQDAHead2d.load(state).ignore_index == 255
    assert SpikedQDAHead.load(state).is_fitted


PALETTE = torch.tensor([[0, 0, 0], [128, 0, 0], [0, 128, 0]], dtype=torch.uint8)


@pytest.mark.parametrize("classes", [3, 5])
@pytest.mark.parametrize(
    ("load", "cause"),
    [
        (lambda masks: 255 * (masks > 0), "masks > 0"),
        (lambda masks: PALETTE[masks], "in colors"),
        (lambda masks: PALETTE[masks].movedim(-1, 1), "in colors"),
        (lambda masks: PALETTE[masks].movedim(-1, 1) / 255, "in colors"),
        (lambda masks: masks[:, None].expand(-1, 3, -1, -1), "three equal channels"),
        (lambda masks: masks[:, None] / 255, "divided by 255"),
        (lambda masks: torch.tensor([0, 128, 255])[masks], "gray levels"),
        (
            lambda masks: torch.nn.functional.interpolate(masks[:, None].float(), 50, mode="bilinear"),
            "smooth",
        ),
    ],
)
def test_masks_as_people_load_them_get_their_cause(load, cause, classes):
    masks = torch.randint(3, (8, 4, 4)).repeat_interleave(8, 1).repeat_interleave(8, 2)
    with pytest.raises(ValueError, match=cause):
        SpikedQDAHead2d(6, classes).fit(torch.randn(8, 6, 8, 8), load(masks))


def test_ignoring_the_white_of_a_black_and_white_mask_is_named():
    with pytest.raises(ValueError, match="masks > 0"):
        SpikedQDAHead2d(6, 2, ignore_index=255).fit(
            torch.randn(8, 6, 4, 4), 255 * torch.randint(2, (8, 4, 4))
        )


def test_a_class_that_the_vote_drops_is_named():
    masks = torch.zeros(8, 64, 64).long()
    masks[:, ::8] = 1
    head = SpikedQDAHead2d(6, 2)
    maps = torch.randn(8, 6, 16, 16)
    with pytest.raises(ValueError, match=r"only class 0.*stride"):
        head.fit(maps, masks)
    masks[0, :8] = 1
    with pytest.warns(UserWarning, match=r"three quarters.*stride"):
        head.fit(maps, masks)
    with pytest.warns(UserWarning, match=r"three quarters.*stride"):
        head.fit_loader([(maps, masks)], progress=False)
    masks[:, :8] = 1
    maps[:, 0, :2] += 5
    assert not warnings_of(lambda: head.fit(maps, masks))


@expect.at_chance
def test_tempered_priors_are_the_frequencies_to_a_power(tmp_path):
    x, y = torch.randn(100, 6), (torch.arange(100) < 10).long()
    head = SpikedQDAHead(6, 2, priors="tempered").fit(x, y)
    torch.testing.assert_close(head(x), SpikedQDAHead(6, 2, priors=[90**0.7, 10**0.7]).fit(x, y)(x))
    head.save(tmp_path / "head")
    torch.testing.assert_close(SpikedQDAHead.load(tmp_path / "head").fit(x, y)(x), head(x))


def test_one_hot_masks_with_unlabeled_pixels_are_not_called_colors():
    masks = torch.nn.functional.one_hot(torch.randint(3, (4, 8, 8))).movedim(-1, 1).float()
    masks[:, :, :2] = 0
    with pytest.raises(ValueError, match=r"one-hot.*-100"):
        SpikedQDAHead2d(6, 3).fit(torch.randn(4, 6, 8, 8), masks)

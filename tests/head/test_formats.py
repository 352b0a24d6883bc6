"""State saved in each released format must keep loading. Add a file for a new format; never remake one."""

from pathlib import Path

import pytest
import torch

from torchspikeqda import SpikedQDAHead
from torchspikeqda.lightning import SpikedQDAProbe

from ..planted import accuracy


@pytest.fixture(params=["version_1.pt"])
def saved(request):
    return torch.load(Path(__file__).parents[1] / "formats" / request.param, weights_only=True)


@pytest.mark.parametrize(("prefix", "offset"), [("", 0), ("offset_", 100)])
def test_a_head_gives_its_saved_logits(saved, prefix, offset):
    head = SpikedQDAHead(12, 3)
    head.load_state_dict(saved[f"{prefix}head"])
    torch.testing.assert_close(head(saved["x"] + offset), saved[f"{prefix}logits"], atol=1e-4, rtol=0)
    assert [entry.rows for entry in head.report().classes] == [20, 20, 20]


def test_statistics_still_fit(saved):
    head = SpikedQDAHead(12, 3, normalize=True)
    statistics = head.new_statistics().load_state_dict(saved["statistics"])
    assert statistics.counts.tolist() == [20, 20, 20]
    assert accuracy(head.fit_statistics(statistics)(saved["x"]), saved["y"]) > 0.9


def test_a_probe_gets_its_head_back(saved):
    probe = SpikedQDAProbe(SpikedQDAHead(12, 3), [], [])
    probe.load_state_dict(saved["probe"])
    torch.testing.assert_close(probe.head(saved["x"]), saved["logits"], atol=1e-4, rtol=0)

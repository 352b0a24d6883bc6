"""What may happen on several threads at once."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

from torchspikeqda.sklearn import SpikedQDA

from ..planted import assert_same_head
from ..toys import CLASSES, TEST_X, X, Y, fitted, loader, new_head


@pytest.mark.parametrize("is_fitted", [True, False])
def test_a_request_during_a_pass_is_neither_recorded_nor_let_through_unfitted(is_fitted):
    model, requests = nn.Sequential(nn.Identity(), fitted(40) if is_fitted else new_head()), []

    def serve(*_):
        if threading.current_thread() is threading.main_thread():
            with ThreadPoolExecutor(1) as executor:
                requests.append(executor.submit(model, TEST_X[:64]))

    with model[0].register_forward_hook(serve):
        model[1].fit_loader(loader(), model, progress=False)
    assert_same_head(model[1], fitted(), TEST_X, 0)
    assert requests
    for request in requests:
        if is_fitted:
            torch.testing.assert_close(request.result(), fitted(40)(TEST_X[:64]))
        else:
            with pytest.raises(RuntimeError, match="not fitted"):
                request.result()


def test_a_request_during_a_load_sees_one_whole_fit():
    heads, x = (fitted(), new_head().fit(3 * X[:99] + 1, Y[:99])), TEST_X[:500]
    head, expected = fitted(), [one(x) for one in heads]
    with ThreadPoolExecutor(2) as executor:
        requests = [executor.submit(head, x) for _ in range(300)]
        while not requests[-1].done():
            for one in heads:
                head.load_state_dict(one.state_dict())
    assert all(
        any(torch.allclose(request.result(), one, atol=1e-4) for one in expected) for request in requests
    )


def test_no_partial_fit_is_lost_among_predictions():
    x, y = X.numpy(), Y.numpy()
    model = SpikedQDA().partial_fit(x[:40], y[:40], classes=range(CLASSES))
    predictions = []
    updates = []
    with ThreadPoolExecutor(4) as executor:
        for start in range(40, 640, 100):
            predictions.append(executor.submit(model.predict, x))
            updates.append(executor.submit(model.partial_fit, x[start : start + 100], y[start : start + 100]))
    for update in updates:
        assert update.result() is model
    for prediction in predictions:
        assert (prediction.result() == y).mean() > 2 / CLASSES
    assert_same_head(model.head_, fitted(), TEST_X, 0)

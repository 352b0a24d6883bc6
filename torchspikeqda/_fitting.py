"""From statistics to a head's state, on one rank or on all."""

import torch

from ._data.ranks import failing_together, fit_across_ranks, require_group
from ._data.rows import Layout
from ._data.statistics import ClassStatistics, device_of_rows, require_match, sample_of
from ._math.fit import Options, fit_sample
from ._math.precision import exact_arithmetic
from ._math.room import Room, room_for
from ._math.rules.validation import Progress
from ._state import State, state_of


def room_of(features: int, classes: int, options: Options) -> Room:
    return room_for(features, classes, options.rule, None if options.rank is None else int(max(options.rank)))


def solve(
    statistics: ClassStatistics,
    layout: Layout,
    normalize: bool,
    options: Options,
    distributed: bool,
    progress: Progress,
) -> State:
    """With `distributed`, every rank must call this, and gets the same state or the same error."""
    room = room_of(layout.features, layout.classes, options)

    def fit_on(whole: ClassStatistics, device: torch.device) -> State:
        with exact_arithmetic(device_of_rows(whole)), exact_arithmetic(device):
            fit = fit_sample(lambda: sample_of(whole).to(device), layout.classes, options, room, progress)
            return state_of(fit, normalize)

    def fit(whole: ClassStatistics) -> State:
        try:
            return fit_on(whole, device_of_rows(whole))
        except NotImplementedError:  # The device lacks an operator, as MPS lacked eigh and qr.
            if device_of_rows(whole).type == "cpu":
                raise
        return fit_on(whole, torch.device("cpu"))

    if distributed:
        require_group()
    with failing_together(distributed):
        require_match(statistics, layout.features, layout.classes, normalize)
    return fit_across_ranks(statistics, fit) if distributed else fit(statistics)

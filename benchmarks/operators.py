"""The operator calls of a fit, and those among them that would make the host wait for a GPU."""

from collections import Counter
from typing import Any
from unittest.mock import patch

import pandas as pd
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchspikeqda import SpikedQDAHead

from .common import argument_parser, show, synthetic_source

# Rows a class, classes and features.
SIZES = ((400, 10, 512), (400, 10, 2048), (50, 10, 512), (50, 100, 512), (2500, 10, 512))
_READS_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_CHECKS_ERRORS = {"_linalg_eigh", "_linalg_svd", "_linalg_check_errors"}


class Watch(TorchDispatchMode):
    """Counts operators other than views, and host synchronizations. Notes dtypes and the largest result."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: Counter[str] = Counter()
        self.dtypes: set[torch.dtype] = set()
        self.waits = self.largest = 0

    def __enter__(self) -> "Watch":
        tolist = torch.Tensor.tolist  # It reads a CPU tensor without calling an operator.

        def counted(tensor: torch.Tensor) -> Any:
            self.waits += 1
            return tolist(tensor)

        self._patch = patch.object(torch.Tensor, "tolist", counted)
        self._patch.start()
        return super().__enter__()

    def __exit__(self, *details: object) -> None:
        self._patch.stop()
        super().__exit__(*details)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        name = op.overloadpacket.__name__
        if name.startswith("index") and isinstance(args[1], list | tuple):
            self.waits += any(index is not None and index.dtype == torch.bool for index in args[1])
        else:
            self.waits += name in _CHECKS_ERRORS or bool(_READS_VALUES & set(op.tags))
        self.calls[name] += not op.is_view
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            self.dtypes.add(tensor.dtype)
            self.largest = max(self.largest, 0 if op.is_view else tensor.numel())
        return result


def main() -> None:
    device = argument_parser(__doc__).parse_args().device
    table = {}
    for each, classes, features in SIZES:
        y = torch.arange(each * classes) % classes
        x = synthetic_source(classes, features)(y).to(device)
        head = SpikedQDAHead(features, classes)
        with Watch() as fit:
            head.fit(x, y)
        with Watch() as forward:
            head(x[:1024])
        row = {}
        for name, watch in (("fit", fit), ("forward", forward)):
            row[f"{name}, calls"] = watch.calls.total()
            row[f"{name}, synchronizations"] = watch.waits
        table[f"{classes} classes of {each} samples, {features} features"] = row
    show("Operator calls, views aside, and host synchronizations", pd.DataFrame(table).T, ".0f")


if __name__ == "__main__":
    main()

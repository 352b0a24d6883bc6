"""What TF32 would do to the predictions, simulated by rounding the mantissa of every product's inputs."""

from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .common import argument_parser, embedding_files, load_task, show


class RoundedProducts(TorchDispatchMode):
    """Float32 products keep 10 bits of their inputs' mantissas: `always`, or while torch allows TF32."""

    def __init__(self, always: bool = False) -> None:
        super().__init__()
        self.always = always

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_product = op.overloadpacket.__name__ in ("mm", "addmm", "bmm") and args[-1].dtype == torch.float32
        if is_product and (self.always or torch.get_float32_matmul_precision() != "highest"):
            args = (*args[:-2], *map(_rounded, args[-2:]))
        return op(*args, **(kwargs or {}))


def _rounded(values: Tensor) -> Tensor:
    return ((values.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--shots", type=int, default=50)
    options = parser.parse_args()
    table = {}
    for task in filter(
        None, (load_task(path, options.shots) for path in embedding_files(options.folder, large=False))
    ):
        head = task.fitted_head(options.device)
        exact = head.predict_proba(task.test_x)
        with RoundedProducts(always=True):
            rounded = head.predict_proba(task.test_x)
        changed = (rounded.argmax(1) != exact.argmax(1)).double().mean().item()
        table[task.name] = {
            "predictions changed, %": 100 * changed,
            "largest change of a probability": (rounded - exact).abs().max().item(),
        }
    results = pd.DataFrame(table).T
    show("Without the head's protection", pd.concat([results, results.agg(["mean", "max"])]), ".4f")


if __name__ == "__main__":
    main()

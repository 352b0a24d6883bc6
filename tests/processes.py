"""Run code in a new process, without waiting for torch to be imported each time.

One server process imports the large packages and does nothing else. Each new process is a fork of it, so
it shares no state with the tests. A test of what gets imported needs `subprocess` instead.
"""

import gc
import multiprocessing
import os
import runpy
import sys
from concurrent.futures import ProcessPoolExecutor

if sys.platform == "linux":  # Elsewhere torch is not safe to fork.
    _CONTEXT = multiprocessing.get_context("forkserver")
    _CONTEXT.set_forkserver_preload(["torch", "lightning", "timm", "pytest", "torchspikeqda.lightning"])
else:
    _CONTEXT = multiprocessing.get_context("spawn")


def call(function, *arguments):
    """Return the function's result, or raise its error."""
    with ProcessPoolExecutor(1, _CONTEXT) as process:
        return process.submit(function, *arguments).result(timeout=600)


def run_module(name, *arguments, environment=None):
    """As `python -m NAME ARGUMENTS`, with these further environment variables."""
    call(_run_module, name, arguments, environment or {})


def _run_module(name, arguments, environment):
    gc.freeze()  # Garbage collections then pass over the imported modules.
    os.environ.update(environment)
    sys.argv = [name, *map(str, arguments)]
    runpy.run_module(name, run_name="__main__", alter_sys=True)

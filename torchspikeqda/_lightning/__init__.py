"""The Lightning callbacks and the ready-made classifier, which `torchspikeqda.lightning` exports.

The public classes are `RefitHead` in `refit.py`, `SpikedQDAProbe` in `probe.py`, and `SpikedQDAClassifier`,
whose body is in `classifier.py`. The two callbacks share a chain of three base classes:

1. `fitting.py` says how to collect samples and fit the head on them.
2. `schedule.py` adds when to do so during training.
3. `callback.py` adds what to do when other callbacks swap or average the module's weights.
"""

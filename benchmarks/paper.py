"""Regenerate the figures and tables of Sifaou, Kammoun and Alouini (2020), with theirs beside ours."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, LinearSVC

from torchspikeqda import SpikedQDAHead

from . import paper_data as data
from .common import argument_parser, show, threads
from .rqda import grid_errors

# Mean errors as the paper prints them: setting -> (Imp-QDA, R-QDA, then the CLASSICAL rules in order).
PUBLISHED = {
    0.5: {
        800: (0.1360, 0.2537),
        900: (0.1326, 0.2452),
        1000: (0.1296, 0.2395),
        1100: (0.1270, 0.2322),
        1200: (0.1241, 0.2258),
    },
    0.8: {
        800: (0.1183, 0.1953),
        900: (0.1134, 0.1879),
        1000: (0.1101, 0.1803),
        1100: (0.1083, 0.1751),
        1200: (0.1068, 0.1703),
    },
    "noise": {1.2: (0.097, 0.205), 1.5: (0.001, 0.102), 2.0: (0.000, 0.0133)},
    "eeg_figure": {
        500: (0.2680, 0.3298),
        1000: (0.2679, 0.3288),
        1500: (0.2676, 0.3280),
        2000: (0.2673, 0.3271),
        2500: (0.2670, 0.3264),
    },
    "eeg_table": {
        200: (0.270, 0.337, 0.485, 0.389, 0.395, 0.432),
        1000: (0.268, 0.328, 0.479, 0.299, 0.354, 0.388),
        2000: (0.267, 0.327, 0.474, 0.270, 0.335, 0.369),
    },
    "gisette": {400: (0.0627, 0.0803), 500: (0.0531, 0.0745), 600: (0.0480, 0.0709), 700: (0.0462, 0.0707)},
}
CLASSICAL = {
    "linear SVM": lambda: make_pipeline(StandardScaler(), LinearSVC(dual=False)),
    "cubic SVM": lambda: make_pipeline(StandardScaler(), SVC(kernel="poly", degree=3, coef0=1)),
    "1-NN": lambda: KNeighborsClassifier(1),
    "5-NN": lambda: KNeighborsClassifier(5),
}
PUBLISHED_NAMES = [f"paper: {name}" for name in ("Imp-QDA", "R-QDA", *CLASSICAL)]


class Experiment(NamedTuple):
    name: str
    title: str
    axis: str
    published: dict[Any, tuple[float, ...]]
    draw: Callable[[np.random.Generator, Any], data.Split]
    given: Callable[[Any], dict[str, Any]]  # what the paper's rule is told at a setting
    classical: bool = False


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--eeg", type=Path, help="UCI's Epileptic Seizure Recognition CSV, or an .npz of it")
    parser.add_argument("--gisette", type=Path, help="a folder with UCI's Gisette files")
    parser.add_argument("--repeats", type=int, default=250)
    parser.add_argument("--quick", action="store_const", const=3, dest="repeats", help="three repeats")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; -1 is one a core")
    parser.add_argument("--output", type=Path, default=Path("results/paper"))
    options = parser.parse_args()
    try:
        plan = list(experiments(options.eeg, options.gisette))
    except (OSError, ValueError) as error:
        parser.error(str(error))
    options.output.mkdir(parents=True, exist_ok=True)
    score_histograms(options.device).savefig(options.output / "scores.png")
    text = f"# Mean test error over {options.repeats} repeats\n"
    for experiment in plan:
        table = run(experiment, options.repeats, options.jobs, options.device)
        text += show(experiment.title, table, ".4f")
        (options.output / "tables.md").write_text(text)
        curves(experiment, table).savefig(options.output / f"{experiment.name}.png")
    print(f"Plots and tables are in {options.output}")


def experiments(eeg: Path | None, gisette: Path | None) -> Iterator[Experiment]:
    def simulated(random: np.random.Generator, rows: int, shift: float, noise: float) -> data.Split:
        return *data.synthetic(random, rows, shift, noise), *data.synthetic(random, 2000, shift, noise)

    def sampled(split: Callable[..., data.Split], rows: data.Rows) -> Callable[..., data.Split]:
        return lambda random, size: split(random, rows, size)

    def truth(noise: float) -> dict[str, Any]:
        return {"rank": 3, "noise_variance": [1, noise]}

    def rank_one(_: Any) -> dict[str, Any]:
        return {"rank": 1}

    for shift in (0.5, 0.8):
        draw = partial(simulated, shift=shift, noise=1)
        title = f"Synthetic, a = {shift}"
        yield Experiment(f"synthetic_{shift}", title, "n", PUBLISHED[shift], draw, lambda _: truth(1))
    draw = lambda random, noise: simulated(random, 1000, 0.5, noise)  # noqa: E731
    yield Experiment("noise", "Synthetic, unequal noise", "noise of class 1", PUBLISHED["noise"], draw, truth)
    if eeg is None:
        print("Skipping the EEG experiments: pass --eeg.")
    else:
        rows = data.read_eeg(eeg)
        draw = sampled(data.split_rows, rows)
        yield Experiment("eeg_figure", "EEG", "n", PUBLISHED["eeg_figure"], draw, rank_one)
        yield Experiment(
            "eeg_table", "EEG, other classifiers", "n", PUBLISHED["eeg_table"], draw, rank_one, True
        )
        if rows.recordings is None:
            print("Skipping the split by recording: the file does not name its samples' recordings.")
        else:
            draw = sampled(data.split_recordings, rows)
            sizes = dict.fromkeys(PUBLISHED["eeg_table"], ())
            yield Experiment("eeg_recordings", "EEG, split by recording", "n", sizes, draw, rank_one, True)
    draw = sampled(data.split_rows, data.mnist_stand_in())
    title = "Stand-in: MNIST 4 against 9 (the paper's lines are Gisette)"
    yield Experiment("mnist_stand_in", title, "n", PUBLISHED["gisette"], draw, lambda _: {})
    if gisette is not None:
        draw = sampled(data.split_rows, data.read_gisette(gisette))
        yield Experiment("gisette", "Gisette", "n", PUBLISHED["gisette"], draw, lambda _: {})


def run(experiment: Experiment, repeats: int, jobs: int, device: torch.device) -> pd.DataFrame:
    """Mean errors, with a row for each method and a column for each setting."""
    columns = {}
    for setting, published in experiment.published.items():
        shares = np.array_split(range(repeats), min(repeats, 8))
        batches = Parallel(jobs)(delayed(trials)(experiment, setting, seeds, device) for seeds in shares)
        ours = pd.concat(batches).mean()
        columns[setting] = dict(zip(PUBLISHED_NAMES, published, strict=False)) | dict(ours)
    return pd.DataFrame(columns).rename_axis(experiment.axis).dropna(how="all")


def trials(experiment: Experiment, setting: Any, seeds: np.ndarray, device: torch.device) -> pd.DataFrame:
    heads = {"fisher": {"rule": "fisher"}, "default": {}}
    if given := experiment.given(setting):
        label = "true rank and noise" if "noise_variance" in given else "rank 1"
        heads = {f"fisher, {label}": {"rule": "fisher", **given}} | heads
    results = []
    with threads(1):
        for seed in seeds:
            x, y, test_x, test_y = experiment.draw(np.random.default_rng([seed, int(10 * setting)]), setting)
            errors = {}
            for name, arguments in heads.items():
                head = SpikedQDAHead(x.shape[1], 2, **arguments)
                head.fit(torch.from_numpy(x).float().to(device), y)
                errors[name] = (head.predict(test_x).cpu().numpy() != test_y).mean()
            along_grid, plain = grid_errors(x, y, test_x, test_y)
            errors |= {"R-QDA": along_grid.min(), "QDA": plain}
            if experiment.classical:
                errors |= {name: 1 - new().fit(x, y).score(test_x, test_y) for name, new in CLASSICAL.items()}
            results.append(errors)
    return pd.DataFrame(results)


def curves(experiment: Experiment, table: pd.DataFrame) -> Figure:
    """The paper's curves on the left and ours on the right, on one scale."""
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    theirs, ours = figure.subplots(1, 2, sharex=True, sharey=True)
    order = ["fisher", "R-QDA", "default", "QDA", *CLASSICAL]
    for name, errors in table.iterrows():
        method = name.removeprefix("paper: ").replace("Imp-QDA", "fisher").split(",")[0]
        axes = theirs if name.startswith("paper") else ours
        style = "x--" if "," in name else "o-"
        axes.plot(errors, style, color=f"C{order.index(method)}", label=name.removeprefix("paper: "))
    for axes, title in (
        (theirs, "The paper" if theirs.lines else "Not in the paper"),
        (ours, "This package"),
    ):
        axes.set(title=title, xlabel=experiment.axis, ylabel="test error")
        axes.grid(alpha=0.3)
        if axes.lines:
            axes.legend(fontsize="small", ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.15))
    figure.suptitle(experiment.title)
    return figure


def score_histograms(device: torch.device) -> Figure:
    """The paper's first figure, whose own values are not published."""
    draw = partial(data.synthetic, np.random.default_rng(0), shift=4, noise=1, strengths=((4, 3, 2),) * 2)
    head = SpikedQDAHead(data.FEATURES, 2, rule="fisher", rank=3, noise_variance=1, device=device)
    x, y = draw(10_000)
    logits = head.fit(*draw(1000))(x).cpu().numpy()
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    for label in (0, 1):
        scores = 2 * (logits[:, 0] - logits[:, 1])
        axes.hist(scores[y == label], 60, density=True, alpha=0.7, label=f"class {label}")
    axes.set(title="The score Y on new samples", xlabel="Y", ylabel="density")
    axes.legend()
    return figure


if __name__ == "__main__":
    main()

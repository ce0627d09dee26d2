"""Learning σ by backpropagation with each of the five methods, on photographs.

Two tasks ask whether gradient descent finds the scale that made a target:

- "layer": a student layer learns σ and all its weights from a teacher of the same method. The
  right answer has zero loss, so every miss is a failure to optimise.
- "camera": σ alone is learned from a picture that was blurred at eight times the resolution and
  then binned, as by a lens and a sensor. No method made it, so each has a bias.
"""

import functools
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator
from scipy import ndimage
from skimage import color, data
from tqdm import tqdm

import jscsp
from experiments.report import METHOD_COLOURS, Row, new_figure, write_table

TRUE_SIGMAS = np.array([0.2, 0.3, 0.4, 0.5, 0.7, 1.0, 2.0, 3.0], np.float32)
STARTS = np.array([0.1, 0.3, 1.0, 4.0], np.float32)
LANDSCAPE_SIGMAS = np.union1d(np.geomspace(0.05, 5, 81, dtype=np.float32), TRUE_SIGMAS)
# Curves often coincide, so those drawn first are wider.
LINE_WIDTHS = (5.5, 2, 3.5, 2, 1.2)
SHOWN_SIGMAS = (0.2, 0.5, 2.0)
BINNING = 8
STEPS = {"layer": 1500, "camera": 300}
RECOVERED = 0.01  # relative error

Params = dict[str, object]
Model = Callable[[Params], jax.Array]


def run(output: Path) -> None:
    landscapes: list[Row] = []
    reached: list[Row] = []
    for method in tqdm(METHOD_COLOURS, desc="methods", disable=None):
        for task, make in {"layer": layer_task, "camera": camera_task}.items():
            model, student, targets = make(method)
            label = {"task": task, "method": method}
            losses = landscape(model, targets, task)
            landscapes += grid_rows(label, "sigma", LANDSCAPE_SIGMAS, "loss", losses)
            learned = train(model, student, targets, STEPS[task])
            reached += grid_rows(label, "start", STARTS, "learned", learned)
    write_table(output / "landscapes.csv", landscapes)
    write_table(output / "scales.csv", reached)
    write_table(output / "summary.csv", summary(reached), show=True)
    plot_landscapes(landscapes, output / "learning_landscapes.png")
    plot_scales(reached, output / "learning_scales.png")


@functools.cache
def photographs() -> np.ndarray:
    """Three grey pictures of 384², each with mean 0 and variance 1."""
    pictures = [data.camera(), color.rgb2gray(data.astronaut()), color.rgb2gray(data.coffee())]
    crops = np.array([picture[8:392, 100:484] for picture in pictures], float)
    return (crops - crops.mean((1, 2), keepdims=True)) / crops.std((1, 2), keepdims=True)


def binned(pictures: np.ndarray) -> jax.Array:
    side = pictures.shape[-1] // BINNING
    blocks = pictures.reshape(-1, side, BINNING, side, BINNING)
    return jnp.asarray(blocks.mean((2, 4)), jnp.float32)


def teacher() -> Params:
    return jscsp.nn.init(jax.random.key(0), 1, 4)


def layer_task(method: str) -> tuple[Model, Params, jax.Array]:
    """The model, the student's first parameters, and a target for each true σ."""
    x = binned(photographs())[:, 12:36, 12:36, None]
    model = jax.jit(lambda params: jscsp.nn.apply(params, x, method=method))
    targets = jnp.stack([model(with_sigma(teacher(), sigma)) for sigma in TRUE_SIGMAS])
    return model, jscsp.nn.init(jax.random.key(1), 1, 4), targets


def camera_task(method: str) -> tuple[Model, Params, jax.Array]:
    """As `layer_task`, with σ as the only parameter."""
    x = binned(photographs())
    blurred = [
        ndimage.gaussian_filter(photographs(), BINNING * s, axes=(1, 2)) for s in TRUE_SIGMAS
    ]

    def model(params: Params) -> jax.Array:
        return jscsp.smooth(x, jnp.exp(params["log_sigma"]), axes=(1, 2), method=method)

    return jax.jit(model), {}, jnp.stack([binned(pictures) for pictures in blurred])


def with_sigma(params: Params, sigma: jax.Array) -> Params:
    return {**params, "log_sigma": jnp.log(sigma)}


def relative_loss(prediction: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.mean((prediction - target) ** 2) / jnp.mean(target**2)


def landscape(model: Model, targets: jax.Array, task: str) -> np.ndarray:
    """The loss for each true σ and each σ tried, with the teacher's own weights."""
    params = teacher() if task == "layer" else {}
    losses = jax.jit(jax.vmap(relative_loss, (None, 0)))
    return np.array([losses(model(with_sigma(params, s)), targets) for s in LANDSCAPE_SIGMAS]).T


def train(model: Model, student: Params, targets: jax.Array, steps: int) -> np.ndarray:
    """The σ that Adam reaches, for each true σ and each start."""
    # A short memory of squared gradients lets the steps recover after a steep start.
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps), b2=0.99)

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, None))
    def learn(start: jax.Array, target: jax.Array) -> jax.Array:
        def step(carry: tuple, _: None) -> tuple[tuple, None]:
            params, state = carry
            slope = jax.grad(lambda params: relative_loss(model(params), target))(params)
            update, state = optimizer.update(slope, state)
            return (optax.apply_updates(params, update), state), None

        params = with_sigma(student, start)
        (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), length=steps)
        return jnp.exp(params["log_sigma"])

    return np.array([learn(STARTS, target) for target in targets])


def grid_rows(label: Row, key: str, keys: np.ndarray, name: str, values: np.ndarray) -> list[Row]:
    return [
        {**label, "true": round(float(true), 6), key: round(float(at), 6), name: float(value)}
        for true, row in zip(TRUE_SIGMAS, values, strict=True)
        for at, value in zip(keys, row, strict=True)
    ]


def column(rows: list[Row], name: str, **wanted: object) -> np.ndarray:
    return np.array([row[name] for row in rows if wanted.items() <= row.items()])


def summary(reached: list[Row]) -> list[Row]:
    rows: list[Row] = []
    for method in METHOD_COLOURS:
        true, learned = (
            column(reached, n, task="layer", method=method) for n in ("true", "learned")
        )
        recovered = np.abs(learned / true - 1) < RECOVERED
        row: dict[str, object] = {"method": method}
        for name, chosen in {"σ ≤ 0.4": true <= 0.4, "σ ≥ 0.5": true > 0.4}.items():
            row[f"layer, {name}"] = f"{recovered[chosen].sum()} of {chosen.sum()}"
        for sigma in (0.2, 0.3, 0.5, 1.0, 3.0):
            (value,) = column(reached, "learned", task="camera", method=method, true=sigma, start=1)
            row[f"camera, σ = {sigma:g}"] = round(value, 3)
        rows.append(row)
    return rows


def plot_landscapes(rows: list[Row], path: Path) -> None:
    figure = new_figure(11, 6)
    panels = figure.subplots(2, len(SHOWN_SIGMAS), sharex=True, sharey="row")
    for task, axes in zip(STEPS, panels, strict=True):
        for true, ax in zip(SHOWN_SIGMAS, axes, strict=True):
            for (method, colour), width in zip(METHOD_COLOURS.items(), LINE_WIDTHS, strict=True):
                losses = column(rows, "loss", task=task, method=method, true=true)
                ax.loglog(LANDSCAPE_SIGMAS, losses, color=colour, label=method, linewidth=width)
            ax.axvline(true, color="grey", linestyle=":")
            ax.set(title=f"{task}, true σ = {true:g}", ylim=(1e-6, 1e2))
            plain_ticks(ax, "x")
        axes[0].set_ylabel("relative squared error")
    figure.supxlabel("σ")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(path)


def plot_scales(rows: list[Row], path: Path) -> None:
    figure = new_figure(12, 5.6)
    panels = figure.subplots(2, len(METHOD_COLOURS), sharex=True, sharey=True)
    for task, axes in zip(STEPS, panels, strict=True):
        for (method, colour), ax in zip(METHOD_COLOURS.items(), axes, strict=True):
            ax.loglog([0.15, 4], [0.15, 4], color="grey", linestyle=":")
            for start, marker in zip(STARTS.astype(float).round(6), "vo+^", strict=True):
                learned = column(rows, "learned", task=task, method=method, start=start)
                style = {"color": colour, "fillstyle": "none", "label": f"start at {start:g}"}
                ax.plot(TRUE_SIGMAS, learned, marker, **style)
            ax.set_title(method if task == "layer" else "")
            plain_ticks(ax, "xy")
        axes[0].set_ylabel(f"learned σ, {task}")
    figure.supxlabel("true σ")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path)


def plain_ticks(ax: Axes, which: str) -> None:
    for axis in (getattr(ax, f"{name}axis") for name in which):
        low, high = axis.get_view_interval()
        ticks = [tick for tick in (0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10) if low <= tick <= high]
        axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
        axis.set_minor_locator(NullLocator())

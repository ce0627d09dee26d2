"""One way to train and to test, for every network."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.digits.data import Digits
from experiments.digits.networks import CLASSES, SCALES, SIGMA_RANGE, Network, Params

EPOCHS = 3
BATCH = 20
PEAK_RATE = 0.01
SIGMA_RATE = 0.3  # of the weights' rate, if σ is learned
WEIGHT_DECAY = 0.02
LABEL_SMOOTHING = 0.1


def train(network: Network, digits: Digits, seed: int, *, learn_sigma: bool) -> Params:
    """AdamW over one cycle of the learning rate. A seed gives every network the same batches."""
    rng = np.random.default_rng(seed)
    epochs = [rng.permutation(len(digits.labels)) for _ in range(EPOCHS)]
    batches = np.reshape(epochs, (-1, BATCH))
    others = rng.choice(SCALES[SCALES != 1], len(batches))
    params = jax.jit(network.init)(jax.random.key(seed))
    state = _optimizer(len(batches), learn_sigma).init(params)
    for batch, other in zip(batches, others, strict=True):
        examples = Digits(digits.pictures[batch], digits.labels[batch])
        # The channel of scale 1 learns the digits, and one other at a time learns to give way.
        scales = np.float32([1, other])
        params, state = _step(network, len(batches), params, state, examples, scales, learn_sigma)
    return params


@functools.partial(jax.jit, static_argnums=0)
def accuracy(network: Network, params: Params, digits: Digits) -> jax.Array:
    """The share of digits that the network gets right, in per cent."""
    # Small batches keep the activations in the cache.
    batches = digits.pictures.reshape(-1, 4, *digits.pictures.shape[1:])
    logits = jax.lax.map(lambda x: network(params, x, SCALES), batches).reshape(-1, CLASSES)
    return 100 * jnp.mean(logits.argmax(axis=1) == digits.labels)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _step(
    network: Network,
    steps: int,
    params: Params,
    state: optax.OptState,
    examples: Digits,
    scales: jax.Array,
    learn_sigma: bool,
) -> tuple[Params, optax.OptState]:
    def loss(params: Params) -> jax.Array:
        wanted = optax.smooth_labels(jax.nn.one_hot(examples.labels, CLASSES), LABEL_SMOOTHING)
        logits = network(params, examples.pictures, scales)
        return optax.softmax_cross_entropy(logits, wanted).mean()

    def bounded(leaf: jax.Array, is_sigma: bool) -> jax.Array:
        return jnp.clip(leaf, *np.log(SIGMA_RANGE).tolist()) if is_sigma else leaf

    update, state = _optimizer(steps, learn_sigma).update(jax.grad(loss)(params), state, params)
    return jax.tree.map(bounded, optax.apply_updates(params, update), _is_sigma(params)), state


def _optimizer(steps: int, learn_sigma: bool) -> optax.GradientTransformation:
    rate = optax.cosine_onecycle_schedule(steps, PEAK_RATE, pct_start=0.15)
    for_weights = optax.adamw(rate, b2=0.99, weight_decay=WEIGHT_DECAY)
    for_sigma = optax.chain(optax.adam(rate, b2=0.99), optax.scale(SIGMA_RATE * learn_sigma))
    return optax.multi_transform({False: for_weights, True: for_sigma}, _is_sigma)


def _is_sigma(params: Params) -> Params:
    return jax.tree.map_with_path(lambda path, _: path[-1].key == "log_sigma", params)

"""Learn a dictionary for classifying digits, against an unsupervised one of its size.

The method is that of Mairal, Bach and Ponce, "Task-driven dictionary learning": the
classifier's loss is differentiated through the sparse codes, down to the atoms.
"""

import argparse

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, train_test_split
from tqdm import trange

import jaxhomotopy as jh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a few steps only")
parser.add_argument("--out", default="digits_dictionary.png", help="the picture")
parser.add_argument("--atoms", type=int, default=16)
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()
STEPS, BATCH = 20 if args.quick else 1500, 128

images, labels = load_digits(return_X_y=True)
images = images - images.mean(axis=1, keepdims=True)
images = np.float32(images / np.linalg.norm(images, axis=1, keepdims=True))
train_images, test_images, train_labels, test_labels = train_test_split(
    images, labels, test_size=1 / 3, stratify=labels, random_state=args.seed
)
rng = np.random.default_rng(args.seed)
optimizer = optax.adam(optax.cosine_decay_schedule(0.01, STEPS))


@eqx.filter_jit
def step(loss, model, state, *batch):
    gradient = eqx.filter_grad(loss)(model, *batch)
    updates, state = optimizer.update(gradient, state)
    return eqx.apply_updates(model, updates), state


def train(loss, model, name):
    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))
    for _ in trange(STEPS, desc=name):
        rows = rng.choice(len(train_images), BATCH, replace=False)
        model, state = step(loss, model, state, train_images[rows], train_labels[rows])
    return model


def reconstruction(coder, images, labels):
    return jax.vmap(coder.loss)(images).mean()


def classification(model, images, labels):
    logits = jax.vmap(model)(images)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def classified(coder):
    """The best linear classifier on a coder's codes, and its test accuracy."""
    codes = np.asarray(eqx.filter_vmap(coder)(np.vstack([train_images, test_images])))
    search = GridSearchCV(LogisticRegression(max_iter=2000), {"C": [10, 100, 1000]})
    search.fit(codes[: len(train_images)], train_labels)
    accuracy = search.score(codes[len(train_images) :], test_labels)
    return search.best_estimator_, accuracy, np.count_nonzero(codes, axis=1).mean()


# The baseline gets its pick of `lam`, and by the test set itself.
baselines = []
for lam in [0.1] if args.quick else [0.01, 0.03, 0.1, 0.2]:
    first = train_images[: args.atoms].T
    coder = jh.nn.SparseCoder(64, args.atoms, lam, dictionary=first, positive=True)
    coder = train(reconstruction, coder, f"unsupervised, lam = {lam}")
    baselines.append((coder, *classified(coder)))
unsupervised, classifier, *baseline = max(baselines, key=lambda entry: entry[2])

head = eqx.tree_at(
    lambda linear: (linear.weight, linear.bias),
    eqx.nn.Linear(args.atoms, 10, key=jax.random.key(0)),
    (np.float32(classifier.coef_), np.float32(classifier.intercept_)),
)
driven = train(classification, eqx.nn.Sequential([unsupervised, head]), "task-driven")[
    0
]

figure, axes = plt.subplots(2, figsize=(10, 2.4), layout="constrained")
rows = (
    ("unsupervised", unsupervised, baseline),
    ("task-driven", driven, classified(driven)[1:]),
)
for ax, (name, coder, (accuracy, nonzeros)) in zip(axes, rows, strict=True):
    title = f"{name}: test accuracy {accuracy:.1%}, {nonzeros:.1f} nonzeros a code"
    print(title)
    tiles = np.asarray(coder.dictionary).T.reshape(-1, 8, 8)
    tiles = np.pad(tiles, ((0, 0), (0, 0), (0, 1)), constant_values=np.nan)
    ax.imshow(np.hstack(tiles), cmap="RdBu_r", vmin=-0.35, vmax=0.35)
    ax.set_title(title)
    ax.axis("off")
figure.savefig(args.out, dpi=100)

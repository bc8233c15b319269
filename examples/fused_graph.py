"""Recover a map with a few regions from noisy readings at half of its sites.

The penalty is on the difference across each edge of a graph of neighbours. So `D` has
three times as many rows as columns, and `A`, which picks the sites, has half as many.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.tri import Triangulation

import jaxhomotopy as jh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small graph")
parser.add_argument("--out", default="fused_graph.png")
args = parser.parse_args()

n = 40 if args.quick else 600
rng = np.random.default_rng(0)
sites = rng.uniform(size=(n, 2))
edges = Triangulation(*sites.T).edges
edges = edges[np.linalg.norm(np.subtract(*sites[edges.T]), axis=1) < 3 / n**0.5]
truth = np.where(np.linalg.norm(sites - [0.3, 0.6], axis=1) < 0.25, 1.0, 0.0)
truth -= sites @ [1, -0.6] > 0.45
read = np.arange(n // 2)
y = truth[read] + 0.3 * rng.normal(size=len(read))

A, D = np.eye(n)[read], np.eye(n)[edges[:, 0]] - np.eye(n)[edges[:, 1]]
solution = jh.generalized_lasso(A, y, D, 0.12)
print(solution)
print(f"Error of the readings: {np.std(y - truth[read]):.2f}")
print(f"Error of the estimate at those sites: {np.std((solution.x - truth)[read]):.2f}")

figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
panels = [
    ("The truth", sites, truth, edges),
    ("Readings at half of the sites", sites[read], y, edges),
    ("The estimate, and its fused edges", sites, solution.x, edges[~solution.knots]),
]
for axis, (title, places, values, lines) in zip(axes, panels, strict=True):
    axis.add_collection(LineCollection(sites[lines], colors="0.75", lw=0.6, zorder=0))
    dots = axis.scatter(
        *places.T, 22, values, cmap="coolwarm", vmin=-1.3, vmax=1.3, ec="0.4", lw=0.3
    )
    axis.set(title=title, aspect=1, xticks=[], yticks=[])
figure.colorbar(dots, ax=axes, shrink=0.8)
figure.savefig(args.out, dpi=90)

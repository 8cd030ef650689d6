"""Animate a Gibbs sampler on a bivariate normal, as it moves one coordinate at a time."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from scipy import stats

from jaxgibbs import custom

COVARIANCE, START, SHOWN = np.array([[10.0, 6.0], [6.0, 5.0]]), {"x": -9.0, "y": -9.0}, 15


def conditional(name, other):
    """Make the update of one coordinate given the other."""
    i, j = "xy".index(name), "xy".index(other)
    slope = COVARIANCE[i, j] / COVARIANCE[j, j]
    sd = np.sqrt(COVARIANCE[i, i] - slope * COVARIANCE[i, j])

    def draw(key, prior, data, state):
        return slope * state[other] + sd * jax.random.normal(key)

    return custom.gibbs(name, draw)


sweep = custom.compose([conditional("x", "y"), conditional("y", "x")], START)
fit = custom.sample(sweep, num_warmup=0, num_samples=2500, seed=1)
x, y = fit.draws["x"], fit.draws["y"]
print(f"Covariance of the draws:\n{np.cov(x.ravel(), y.ravel()).round(2)}\nExact:\n{COVARIANCE}")

# A sweep goes from (x, y) through (new x, y) to (new x, new y).
path_x = np.repeat([START["x"], *x[0, :SHOWN]], 2)[1:]
path_y = np.repeat([START["y"], *y[0, :SHOWN]], 2)[:-1]

figure, (plane, margin) = plt.subplots(1, 2, figsize=(9, 4.2), width_ratios=[3, 2])
figure.subplots_adjust(0.08, 0.12, 0.98, 0.9)
grid = np.linspace(-14, 14, 120)
density = stats.multivariate_normal(cov=COVARIANCE).pdf(np.dstack(np.meshgrid(grid, grid)))
plane.contour(grid, grid, density, 6, colors="grey", linewidths=0.7)
plane.set(xlabel="x", ylabel="y", ylim=(-10, 10))
(line,) = plane.plot([], [], marker="o", markersize=4, markevery=2, linewidth=1)
(head,) = plane.plot([], [], "o", color="#D55E00")
margin.hist(x.ravel(), 50, density=True, alpha=0.6)
margin.plot(grid, stats.norm.pdf(grid, scale=COVARIANCE[0, 0] ** 0.5), color="black")
margin.set(xlabel="x", title=f"{x.size:,} draws, and the exact density")


def show(step):
    line.set_data(path_x[: step + 1], path_y[: step + 1])
    head.set_data([path_x[step]], [path_y[step]])
    move = "x given y" if step % 2 else "y given x"
    plane.set_title(f"Sweep {(step + 1) // 2}: {move}" if step else "Start")


Path("out").mkdir(exist_ok=True)
FuncAnimation(figure, show, len(path_x)).save("out/gibbs_path.gif", "pillow", fps=3, dpi=80)
print("Wrote out/gibbs_path.gif")

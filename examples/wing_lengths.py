"""Nine wing lengths: is their mean the 1.9 of a known species? By closed forms and by Gibbs."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpyro.distributions as dist

import jaxgibbs as jg

wings = [1.64, 1.70, 1.72, 1.74, 1.82, 1.82, 1.82, 1.90, 2.08]

exact = {
    "Known variance": jg.conjugate.normal_mean(wings, sigma=0.1, prior=dist.Normal(1.9, 0.95)),
    "Known mean": jg.conjugate.normal_variance(wings, 1.9, dist.InverseGamma(0.5, 0.005)),
    "Normal-gamma": jg.conjugate.normal(wings, jg.conjugate.NormalGamma(1.9, 1, 1, 0.1)),
}
for name, result in exact.items():
    print(f"{name}\n{result.summary().round(4)}\n")

# With independent priors on the mean and the variance there is no closed form.
prior = jg.priors.SemiConjugate(mu0=1.9, Lambda0=0.95**2, nu0=1, S0=0.01)
fit = jg.univariate.sample(wings, prior, num_warmup=100, num_samples=2500, seed=1)
print(fit)
print(f"P(theta < 1.9) = {(fit.draws['theta'] < 1.9).mean():.3f}")

figure, axes = plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained")
for ax, count in zip(axes[0], (5, 15, 100), strict=True):
    path = (fit.draws[name][0, :count] for name in ("theta", "sigma"))
    ax.plot(*path, marker="o", markersize=3, linewidth=0.6)
    ax.set(title=f"{count} draws", xlabel="theta", ylabel="sigma", xlim=(1.6, 2), ylim=(0, 0.35))
fit.plot.joint("theta", "sigma", ax=axes[1, 0])
fit.plot.density(ax=axes[1, 1:])
Path("out").mkdir(exist_ok=True)
figure.savefig("out/wing_lengths.png", dpi=110)
print("Wrote out/wing_lengths.png")

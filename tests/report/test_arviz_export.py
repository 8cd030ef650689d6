import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxgibbs import diagnostics
from jaxgibbs.errors import InputError
from jaxgibbs.report import to_arviz

RNG = np.random.default_rng(0)
DRAWS = {
    "theta": RNG.normal(size=(2, 50, 2)),
    "Sigma": RNG.normal(size=(2, 50, 2, 2)),
    "tau": RNG.normal(size=(2, 50)),
}
DIMS = {"theta": ("feature",), "Sigma": ("feature", "feature")}
COORDS = {"feature": ("age", "km/h")}


@pytest.fixture
def exported():
    return to_arviz(DRAWS, DIMS, COORDS, {"seed": 2**100, "converged": np.True_, "prior": None})


def test_columns_are_coordinates(exported):
    assert type(exported).__name__ == ("InferenceData" if az.__version__ < "1" else "DataTree")
    entry = exported.posterior["Sigma"].sel(feature="age", feature_bis="km/h")
    assert_array_equal(entry, DRAWS["Sigma"][..., 0, 1])
    assert to_arviz(DRAWS).posterior["theta"].dims == ("chain", "draw", "theta_dim_0")


def test_arviz_summarises_it(exported):
    row = az.summary(exported, round_to=10).loc["theta[km/h]"]
    ours = diagnostics.summarize(DRAWS["theta"][..., 1])
    assert_allclose(
        row[["mean", "sd", "ess_bulk", "r_hat"]].to_numpy(float),
        [ours.mean, ours.sd, ours.ess_bulk, ours.rhat],
        rtol=1e-6,
    )


@pytest.mark.parametrize("plot", [az.plot_trace, az.plot_forest])
def test_arviz_plots_it(exported, plot):
    plot(exported, var_names=["theta"], backend="matplotlib")
    drawn = any(ax.has_data() for ax in plt.gcf().axes)
    plt.close("all")
    assert drawn


def test_survives_netcdf(exported, tmp_path):
    exported.to_netcdf(path := str(tmp_path / "draws.nc"), engine="netcdf4")
    posterior = az.from_netcdf(path, engine="netcdf4").posterior
    assert_array_equal(posterior["theta"].sel(feature="age"), DRAWS["theta"][..., 0])
    assert int(posterior.attrs["seed"]) == 2**100
    assert posterior.attrs["converged"] == "true"


@pytest.mark.parametrize(
    ("draws", "dims", "coords", "message"),
    [
        ({}, {}, {}, "no draws"),
        (DRAWS, {"theta": ("column",)}, {}, "forest plot"),
        (DRAWS, {"Sigma": ("feature",)}, COORDS, "its axes are"),
        (DRAWS, DIMS, {"feature": ["a"]}, "1 labels"),
        (DRAWS, DIMS, {"feature": ["1", 1]}, "repeated"),
        ({**DRAWS, "feature": DRAWS["tau"]}, DIMS, COORDS, "both a quantity and an axis"),
    ],
)
def test_bad_input(draws, dims, coords, message):
    with pytest.raises(InputError, match=message):
        to_arviz(draws, dims, coords)

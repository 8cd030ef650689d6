import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from jaxgibbs import diagnostics, report
from jaxgibbs.errors import InputError
from jaxgibbs.report import ColumnValues, _density

pytestmark = pytest.mark.filterwarnings("error")

NAME = r"_$\bad{$"  # invalid as mathtext, and hidden by a default legend
NAMES = [NAME, "b"]
DRAWS = np.random.default_rng(0).normal(size=(4, 60, 2))
CELLS = DRAWS[0, :, 0]
SIGMA = np.broadcast_to([[4.0, -3.0], [-3.0, 9.0]], (2, 5, 2, 2))
PER_PARAMETER = [
    report.plot_trace,
    report.plot_density,
    report.plot_rank,
    report.plot_autocorrelation,
]
CALLS = [
    *((plot, (DRAWS[..., :1], [NAME]), {}) for plot in PER_PARAMETER),
    (report.plot_rhat, (DRAWS, NAMES), {}),
    (report.plot_joint, (DRAWS, NAMES, "b", NAME), {}),
    (report.plot_correlation_intervals, (SIGMA, NAMES), {}),
    (report.plot_correlation_matrix, (np.eye(2), NAMES), {}),
    (report.plot_missing_patterns, (DRAWS[0] > 1, NAMES), {}),
    (report.plot_distributions, ([ColumnValues(NAME, CELLS, DRAWS[..., 1])],), {}),
    (report.plot_distributions, ([ColumnValues("c", NAMES, [NAMES, NAMES], NAMES)],), {}),
    (report.plot_imputed_against_true, (CELLS, CELLS, CELLS - 1, CELLS + 1, [NAME] * 60), {}),
    (report.plot_tipping_point, ([0, 1], [1, 2], [0, 1], [2, 3]), {"term": NAME, "column": NAME}),
]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def text_of(figure):
    return "\n".join(text.get_text() for text in figure.findobj(Text))


@pytest.mark.parametrize(("plot", "args", "options"), CALLS)
def test_draws_on_the_callers_axes_with_names_as_text(plot, args, options):
    figure = Figure()
    settings = plt.rcParams.copy()
    assert plot(*args, ax=figure.add_subplot(), **options) is figure
    figure.draw_without_rendering()
    assert NAME.replace("$", r"\$") in text_of(figure)
    assert not plt.get_fignums()
    assert plt.rcParams.copy() == settings


@pytest.mark.parametrize("plot", PER_PARAMETER)
def test_large_runs_show_the_worst_parameters_with_few_artists(plot):
    x = np.random.default_rng(0).normal(size=(1000, 20, 30))
    x[:500, :, [7, 21]] += 2
    x[..., 0] = 1
    figure = plot(x, [f"p{j}" for j in range(30)], max_panels=2)
    assert [ax.get_title("left") for ax in figure.axes] == ["p7", "p21"]
    assert "2 of 30" in text_of(figure)
    assert len(figure.axes[0].get_children()) < 50


@pytest.mark.parametrize("plot", PER_PARAMETER)
def test_constant_and_single_draws(plot):
    assert "constant at 2" in text_of(plot(np.full((2, 9, 1), 2), ["a"]))
    for chains in (1, 30):
        assert plot(np.arange(chains).reshape(-1, 1, 1), ["a"]).axes[0].has_data()


def test_trace_follows_the_given_sweeps():
    sweeps = 100 + 5 * np.arange(60)
    line = report.plot_trace(DRAWS, NAMES, sweeps=sweeps).axes[1].lines[2]
    assert_array_equal(line.get_data(), [sweeps, DRAWS[2, :, 1]])


def test_grouped_ranks_are_flat_only_for_mixed_chains():
    def unevenness(x):
        rows = [patch.get_data() for patch in report.plot_rank(x, ["a"]).axes[0].patches]
        return max(np.std(row.values) / np.mean(row.values - row.baseline) for row in rows)

    rng = np.random.default_rng(0)
    mixed = rng.poisson(1, (3000, 8, 1))
    assert unevenness(mixed) < 2 * np.sqrt(20 / 2000)  # Poisson noise: 2,000 draws in 20 bins
    assert unevenness(mixed + rng.normal(size=(3000, 1, 1))) > 0.5


def test_rhat_ends_at_that_of_the_later_half_with_the_worst_first():
    x = DRAWS + np.arange(4)[:, None, None] * [0, 1]
    for groups, expected in [
        (None, diagnostics.rhat(x[:, 30:, 1])),
        (2, diagnostics.nested_rhat(x[:, 30:, 1], 2)),
    ]:
        line = report.plot_rhat(x, NAMES, num_superchains=groups).axes[0].lines[0]
        assert_allclose(line.get_xydata()[-1], [60, expected - 1])


def test_correlation_intervals_come_from_covariances():
    ax = report.plot_correlation_intervals(SIGMA, NAMES).axes[0]
    assert_allclose(ax.lines[0].get_xdata(), [-0.5])
    assert_allclose(ax.collections[0].get_segments()[0][:, 0], [-0.5, -0.5])


def test_densities_match_the_normal():
    x, noise = np.random.default_rng(0).normal(size=(2, 100_000))
    edges = _density.grid_edges(x)
    assert_allclose(_density.density(x, edges), norm.pdf(_density.centres(edges)), atol=0.015)
    across, up, mass = _density.joint_mass(x, x + 0.01 * noise)
    assert_allclose(mass, 1 - np.exp(-(across**2 + (100 * (up - across)) ** 2) / 2), atol=0.05)


def test_total_variation_marks_the_first_sweep_below_the_threshold():
    figure = report.plot_total_variation([0, 10, 20, 30], [3, 0.2, 0.005, 0], [1, 0.1, 0.01, 0])
    figure.draw_without_rendering()
    assert "reached at sweep 20" in text_of(figure)
    assert "reached" not in text_of(report.plot_total_variation([0, 1], [2, 0.5]))


def test_patterns_are_counted():
    mask = np.asfortranarray([[1, 0], [0, 0], [1, 0], [1, 1]])
    figure = report.plot_missing_patterns(mask, NAMES, counts=[5, 990, 4, 1], max_patterns=2)
    assert [t.get_text() for t in figure.axes[0].get_yticklabels()] == ["990 (99%)", "9 (<1%)"]
    assert_array_equal(figure.axes[0].collections[0].get_array(), [[0, 0], [1, 0]])
    assert "hold 1 of 1,000 rows" in text_of(figure)


def test_shortened_names_stay_distinct():
    names = [f"{'a' * 40}{i}{'z' * 40}" for i in range(3)]
    ticks = report.plot_correlation_matrix(np.eye(3), names).axes[0].get_yticklabels()
    assert len({tick.get_text() for tick in ticks}) == 3
    assert all(len(tick.get_text()) < 35 for tick in ticks)


def test_category_shares_and_complete_columns():
    columns = [
        ColumnValues("complete", CELLS, np.empty((2, 0))),
        ColumnValues("c", ["x", "x", "x", 1], [[1, 1], ["x", 1]], levels=["x", 1]),
    ]
    (ax,) = report.plot_distributions(columns).axes
    assert [bar.get_width() for bar in ax.patches] == [0.75, 0.25, 0.25, 0.75]


def test_coverage_counts_every_cell():
    true = np.arange(1000.0)
    figure = report.plot_imputed_against_true(true, true, 0 * true, np.full(1000, 799))
    assert "80% of 1,000 intervals cover" in text_of(figure)


def test_tipping_point_is_interpolated():
    delta = np.array([2.0, -2, 0])
    assert "tips at -0.5, 1.5" in text_of(
        report.plot_tipping_point(delta, delta - 0.5, delta - 1.5, delta + 0.5)
    )
    assert "does not change" in text_of(
        report.plot_tipping_point(delta, delta + 5, delta + 4, delta + 6)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: report.plot_trace(DRAWS, ["a"]), "one name"),
        (lambda: report.plot_trace(DRAWS, NAMES, sweeps=[1, 2]), "one length"),
        (lambda: report.plot_trace(DRAWS, NAMES, ax=Figure().add_subplot()), "2 panel"),
        (lambda: report.plot_density(DRAWS * [1, np.nan], NAMES), "'b' has 240 NaN"),
        (lambda: report.plot_rank(DRAWS, NAMES, max_panels=0), "at least 1"),
        (lambda: report.plot_rhat(DRAWS[:, :5], NAMES), "needs 8 draws"),
        (lambda: report.plot_joint(DRAWS, NAMES, "c"), "no parameter 'c'"),
        (lambda: report.plot_correlation_matrix(SIGMA[0, 0], NAMES), "covariance"),
        (lambda: report.plot_missing_patterns(DRAWS[0], NAMES), "true or false"),
        (lambda: report.plot_distributions([]), "nothing to compare"),
        (lambda: report.plot_distributions([ColumnValues("c", ["x"], [["x"]])]), "its levels"),
        (lambda: report.plot_distributions([ColumnValues("c", [1], [[2]], [1])]), "holds 2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()

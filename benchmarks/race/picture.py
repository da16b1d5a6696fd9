"""The race as one picture, of time against true error."""

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

RIVALS = {
    "script": "the tuned script",
    "chaospy": "tuned chaospy",
    "multilevel": "tuned multilevel QMC",
    "careful": "the careful user",
}
STYLES = {
    "solve": {"color": "#0072B2", "marker": "o", "markersize": 8, "linewidth": 3, "zorder": 3},
    "script": {"color": "#E69F00", "marker": "s"},
    "chaospy": {"color": "#009E73", "marker": "D"},
    "multilevel": {"color": "#CC79A7", "marker": "v"},
    "careful": {"color": "#333333", "marker": "^", "markersize": 9, "linestyle": ""},
}
LABELS = {
    "solve": "sdg_dolfinx: one call of solve",
    "careful": "Plain DOLFINx, Sobol points, doubled until two results agree",
    "script": "Sobol points, tuned against the true solution",
    "chaospy": "chaospy, tuned likewise",
    "multilevel": "Multilevel quasi-Monte Carlo, tuned likewise",
}
COLUMNS = 3


def draw(results, path):
    """Save a panel for each result of `heats.race`."""
    rows = -(-len(results) // COLUMNS)
    figure = Figure(figsize=(10, 1 + 2.8 * rows), layout="constrained")
    panels = figure.subplots(rows, COLUMNS, sharey=True, squeeze=False)
    for axes, result in zip(panels.flat, results, strict=False):
        _panel(axes, result)
    for axes in panels.flat[len(results) :]:
        axes.remove()
    for axes in panels[:, 0]:
        axes.set_ylabel("Time (s)")
    for axes in panels[-1]:
        axes.set_xlabel("True error")

    keys = [Line2D([], [], label=label, **STYLES[who]) for who, label in LABELS.items()]
    stopped = STYLES["careful"] | {"markerfacecolor": "white"}
    keys.insert(2, Line2D([], [], label="Hollow: stopped at the time limit", **stopped))
    figure.legend(handles=keys, loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=130)


def _panel(axes, result):
    for who, style in STYLES.items():
        heats = [heat for heat in result["heats"] if who in heat["finishes"]]
        finishes = [heat["finishes"][who] for heat in heats]
        errors = [100 * finish["error"] for finish in finishes]
        times = [
            finish["seconds"] if finish["finished"] else heat["limit"]
            for heat, finish in zip(heats, finishes, strict=True)
        ]
        axes.loglog(errors, times, **style)
        for error, seconds, finish in zip(errors, times, finishes, strict=True):
            if not finish["finished"]:
                axes.plot(error, seconds, markerfacecolor="white", **style)
    axes.set_title(result["title"], fontsize=11)
    axes.invert_xaxis()
    axes.grid(color="0.9")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g} %"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))

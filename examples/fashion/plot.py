"""Plot what ``TrackingErrorCallback`` measured."""

from pathlib import Path

from matplotlib.figure import Figure


def plot_tracking_error(history: list[dict[str, float]], path: Path) -> Figure:
    figure = Figure(figsize=(6, 3), layout="constrained")
    axes = figure.subplots()
    steps = [row["step"] for row in history]
    errors = [row["tracking_error"] for row in history]
    axes.plot(steps, errors, marker=".", label="tracking error")
    # There is no such noise when E[g] was taken over the whole training set.
    noise = [row.get("tracking_error_standard_error", 0.0) for row in history]
    if any(noise):
        axes.plot(steps, noise, "--", color="gray", label="standard error of the measurement")
    axes.set(xlabel="step", ylabel="‖y − E[g]‖", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    return figure

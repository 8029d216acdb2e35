"""Three policy evaluations: Wang, Liu and Fang, section 4."""

from .batched import LibraryMethod, MethodFactory
from .curves import error_ratio, plot
from .gtd2_mp import GTD2MP
from .linear_values import baird, random_mdp
from .report import Report
from .settings import Settings, overlay
from .tuning import tuned_run

PROBLEMS = {"baird": baird, "random_mdp": random_mdp}


def run(settings: Settings, report: Report) -> None:
    cases = settings["cases"]
    for (case, overrides), axes in zip(cases.items(), report.panels(len(cases)), strict=True):
        own, curves = overlay(settings, overrides), {}
        problem = PROBLEMS[own["problem"]](own)
        for name, grid in own["methods"].items():
            factory: MethodFactory = GTD2MP if name == "GTD2-MP" else LibraryMethod
            curves[name], _ = tuned_run(problem, f"{case}, {name}", grid, own, report, factory)
        plot(axes, curves, case, "‖w − w*‖²")
        slope = curves["ASCPG"].slope(own["slope_span"])
        report.check(f"{case}: ASCPG's slope", slope, **own["slope"])
        # A ranking is fair at the horizon that the steps were tuned for. The rest shows the rate.
        horizon = own["pilot"]["steps"]
        for name, bounds in own["ascpg_over"].items():
            ratio = error_ratio(curves["ASCPG"].until(horizon), curves[name].until(horizon))
            report.check(f"{case}: ASCPG's error over {name}'s by step {horizon}", ratio, **bounds)

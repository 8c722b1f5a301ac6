"""Do promises hold out of sample? A cap on the CVaR on real histories, and bounds on the loss in simulation."""

from pathlib import Path

import drlayers as dr
from drlayers.extend import number

from .helpers.building import Config
from .helpers.promising import capped_histories, tightest_bounds
from .helpers.reports import files
from .helpers.reports.journal import Journal
from .helpers.reports.plots import drawing


def run(config: Config, folder: Path) -> float:
    options = config["experiment"]
    number("experiment.confidence", options["confidence"], 0, 1, ends=False)
    if not options["files"] and not options["rhos"]:
        raise dr.InputError("Give experiment.files or experiment.rhos.")
    own = {name: value for name, value in options.items() if name not in ("files", "rhos", "histories")}
    journal = Journal(folder, {"seed": config["seed"], "experiment": own, "data": config["data"]})
    print(journal.status(), flush=True)
    caps, bounds = capped_histories.measure(config, journal), tightest_bounds.measure(config, journal)
    with drawing(folder / "promises.png", 11, 3.3 * (bool(caps) + bool(bounds))) as figure:
        parts = [(part, found) for part, found in ((capped_histories, caps), (tightest_bounds, bounds)) if found]
        for row, (part, found) in zip(figure.subfigures(len(parts), squeeze=False)[:, 0], parts, strict=True):
            print(f"\n{part.describe(found)}")
            part.draw(row, found)
    objective = caps["pooled"]["ball"]["online"][0] if caps else next(iter(bounds.values()))["linear_crso"]["bound"][0]
    files.write_json(folder / "result.json", {"objective": objective, "caps": caps, "bounds": bounds, "config": config})
    print(f"\nBrackets hold standard errors. Wrote result.json and promises.png to {folder}")
    return objective

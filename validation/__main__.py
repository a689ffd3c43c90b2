"""Run the studies, and write their tables into the manual. An interrupted run resumes."""

import argparse
import importlib
import warnings
from pathlib import Path

import bayesclust as bc
from validation.common import Runner
from validation.page import fill

STUDIES = ["joint", "mixture", "harder", "mixed_odds", "robust_odds", "defaults", "posteriors"]
STUDIES += ["calibration", "varying_effect", "follow_up_odds", "follow_up_mixture"]
STUDIES += ["joint_markers", "joint_posteriors"]
# The studies that have a module and a page of their own.
OWN_PAGES = {
    "joint_markers": ("joint_markers", "validation-joint-markers.md"),
    "joint_posteriors": ("joint_posteriors", "validation-joint-posteriors.md"),
    "follow_up_odds": ("follow_up.odds", "validation-follow-up-odds.md"),
    "follow_up_mixture": ("follow_up.mixture", "validation-follow-up-mixture.md"),
}
AWKWARD = ["awkward.odds", "awkward.mixed", "awkward.mixture", "awkward.joint", "awkward.joint_checks"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(AWKWARD + STUDIES)}; by default all")
    parser.add_argument("--runs", type=int, default=200, help="data sets in an ordinary cell")
    parser.add_argument("--jobs", type=int, default=2, help="worker processes")
    parser.add_argument("--folder", type=Path, default=Path("output/validation"), help="where finished runs are kept")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", bc.FitWarning)
    for name in arguments.studies or AWKWARD + STUDIES:
        module, page = OWN_PAGES.get(name, (name, None))
        blocks = importlib.import_module(f"validation.{module}").tables(
            Runner(arguments.runs, arguments.jobs, arguments.folder)
        )
        if page is not None:
            fill(page, blocks)
        elif name in AWKWARD:
            fill("awkward-data.md", blocks)
        else:
            fill("validation.md", blocks | {"runs": f"An ordinary cell has {arguments.runs} runs."})

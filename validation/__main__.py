"""Run the studies, and write their tables into the manual. An interrupted run resumes."""

import argparse
import importlib
import warnings
from pathlib import Path

import bayesclust as bc
from validation.common import Runner
from validation.page import fill

# Each study's module, and the page that its tables go to.
STUDIES = {
    **{
        f"awkward.{name}": (f"awkward.{name}", "awkward-data.md")
        for name in ("odds", "mixed", "mixture", "joint", "joint_checks")
    },
    **{
        f"plain_call.{name}": (f"plain_call.{name}", f"validation-plain-call-{name}.md")
        for name in ("odds", "mixture", "joint")
    },
    "joint": ("joint", "validation-joint.md"),
    "mixture": ("mixture", "validation-mixture.md"),
    "harder": ("harder", "validation-harder.md"),
    "mixed_odds": ("mixed_odds", "validation-mixed-odds.md"),
    "robust_odds": ("robust_odds", "validation-robust-odds.md"),
    "defaults": ("defaults", "validation-posteriors.md"),
    "posteriors": ("posteriors", "validation-posteriors.md"),
    "calibration": ("calibration", "validation-posteriors.md"),
    "classes": ("classes", "validation-posteriors.md"),
    "varying_effect": ("varying_effect", "validation-posteriors.md"),
    "follow_up_odds": ("follow_up.odds", "validation-follow-up-odds.md"),
    "follow_up_mixture": ("follow_up.mixture", "validation-follow-up-mixture.md"),
    "strata": ("follow_up.strata", "validation-follow-up-mixture.md"),
    "hierarchy": ("hierarchy", "validation-hierarchy-mixture.md"),
    "hierarchy_posteriors": ("hierarchy_posteriors", "validation-hierarchy-mixture.md"),
    "hierarchy_odds": ("hierarchy_odds", "validation-hierarchy-odds.md"),
    "hierarchy_joint": ("hierarchy_joint", "validation-hierarchy-joint.md"),
    "hierarchy_joint_calibration": ("hierarchy_joint_calibration", "validation-hierarchy-joint.md"),
    "families": ("families", "validation-families.md"),
    "families_posteriors": ("families_posteriors", "validation-families.md"),
    "courses": ("courses", "validation-courses.md"),
    "joint_markers": ("joint_markers", "validation-joint-markers.md"),
    "joint_posteriors": ("joint_posteriors", "validation-joint-posteriors.md"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--runs", type=int, default=200, help="data sets in an ordinary cell")
    parser.add_argument("--jobs", type=int, default=2, help="worker processes")
    parser.add_argument("--folder", type=Path, default=Path("output/validation"), help="where finished runs are kept")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", bc.FitWarning)
    runner = Runner(arguments.runs, arguments.jobs, arguments.folder)
    for name in arguments.studies or STUDIES:
        module, page = STUDIES[name]
        fill(page, importlib.import_module(f"validation.{module}").tables(runner))
    fill("validation.md", {"runs": f"An ordinary cell has {arguments.runs} runs."})

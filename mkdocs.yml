site_name: bayesclust
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Choosing a model: index.md
  - Models:
      - RobustOdds: robust-odds.md
      - MixedOdds: mixed-odds.md
      - MixtureTransformation: mixture-transformation.md
      - Pedigrees, probands and kinship: families.md
      - JointModel: joint-model.md
      - Several markers, and their current values: joint-markers.md
      - Centres and curves in a joint model: joint-hierarchy.md
      - Dynamic prediction: joint-prediction.md
  - Using them:
      - Centres, families and frailty: hierarchy.md
      - Smooths, and effects that change with time: curves.md
      - Tables, contrasts and figures: reporting.md
      - Checking predictions: checking.md
      - Competing risks, entry, visits and weights: follow-up.md
      - Several states, and recurrent events: states.md
      - Missing covariates: imputation.md
      - Priors and sampling: priors.md
      - PyMC and ArviZ: pymc.md
      - Reading a comparison: comparing.md
      - Data rules and limits: data.md
      - Saving and parallel work: saving.md
      - Coming from R: from-r.md
  - Evidence:
      - Awkward data: awkward-data.md
      - Validation: validation.md
      - The odds models with no options: validation-plain-call-odds.md
      - The mixture model with no options: validation-plain-call-mixture.md
      - The joint model with no options: validation-plain-call-joint.md
      - The robust odds paper's tables: validation-robust-odds.md
      - The mixed odds paper's tables: validation-mixed-odds.md
      - The mixture paper's tables: validation-mixture.md
      - The joint model paper's tables: validation-joint.md
      - Designs that the papers avoid: validation-harder.md
      - Posteriors: validation-posteriors.md
      - Follow-up in the odds models: validation-follow-up-odds.md
      - Follow-up in the mixture model: validation-follow-up-mixture.md
      - Several markers in the joint model: validation-joint-markers.md
      - Joint posteriors beside JMbayes2: validation-joint-posteriors.md
      - Levels and smooths in the odds models: validation-hierarchy-odds.md
      - Levels and curves in the mixture model: validation-hierarchy-mixture.md
      - Levels and curves in the joint model: validation-hierarchy-joint.md
      - Pedigrees: validation-families.md
      - States, counts and pooling: validation-courses.md
      - Benchmarks: benchmarks.md
  - Reference:
      - API: api.md
      - Architecture: architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

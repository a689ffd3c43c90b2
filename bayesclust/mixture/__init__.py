"""MixtureTransformation: age at onset when each row's subgroup is known only as a probability.

| module | job |
|---|---|
| `model`, `result`, `fit`, `posterior` | the public classes |
| `specification`, `membership`, `histories`, `encoding` | from the constructor's arguments to a `MixtureEncoding` |
| `estimation`, `checks` | a fit or a bootstrap replicate by `frequentist.mixture`, and what it refuses or warns of |
| `counterpart`, `likelihood`, `graph_priors`, `law_graphs` | the PyMC model |
| `step_baseline`, `curves`, `incidence`, `prediction` | H, and the risks that follow from it |
| `time_shift`, `contrasts`, `constancy` | shifts in time, tests and residuals |
| `kinship` | membership probabilities for a kin-cohort study |
"""

"""MixtureTransformation: age at onset when each row's subgroup is known only as a probability.

| module | job |
|---|---|
| `model`, `results` | the public classes |
| `specification`, `membership`, `encoding` | from the constructor's arguments to a `MixtureEncoding` |
| `estimation`, `checks` | a fit or a bootstrap replicate by `frequentist.mixture`, and what it refuses or warns of |
| `counterpart`, `law_graphs` | the PyMC model |
| `curves`, `prediction`, `time_shift`, `contrasts` | what the results compute |
| `kinship` | membership probabilities for a kin-cohort study |
"""

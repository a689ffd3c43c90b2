"""What a posterior adds to a result: sampler runs, diagnostics, predictive replicates and LOO."""

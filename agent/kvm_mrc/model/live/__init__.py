"""The live estimator: sampled references in, curves out."""

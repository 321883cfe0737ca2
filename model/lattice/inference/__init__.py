"""The two ways to fit a model of counts: a fast approximation, and a sampler."""

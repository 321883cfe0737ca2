"""The default model: a mixture of kernels, factors that correct it, and a level for the whole region."""

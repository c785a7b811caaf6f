"""The inputs of `fit` as its members see them: sites, logarithms and indicators of categories."""

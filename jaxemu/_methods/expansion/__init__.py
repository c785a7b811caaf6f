"""What the fields of a given covariance share: `random_field`, `kl` and `tt_kl`."""

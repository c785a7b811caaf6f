"""What the expansions of a given covariance, `kl` and `tt_kl`, share."""

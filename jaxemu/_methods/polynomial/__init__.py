"""What the polynomial methods share: orthonormal bases, sets of terms and padded observations."""

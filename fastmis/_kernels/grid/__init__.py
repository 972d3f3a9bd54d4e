"""Sums of Gaussians that share a covariance, by way of a grid."""

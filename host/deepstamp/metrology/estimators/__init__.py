"""The mathematics behind the published procedures."""

"""A scale and a class for each advertiser, and who takes part, seen in the logs or not."""

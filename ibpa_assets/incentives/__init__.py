"""The incentive audit: searching for lies that pay, against the kernel that runs the auctions."""
